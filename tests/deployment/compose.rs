//! The compose files, as `docker-compose config` resolves them. No container is started.

use std::process::Command;

use futures_util::future::join_all;
use postack_tests::{binary, database, prelude::*};

use crate::{Listening, read, root};

const POSTGRES: &[&str] = &["docker-compose.yml"];
const COCKROACH: &[&str] = &["docker-compose.yml", "docker-compose.cockroachdb.yml"];
const SCALED: [&str; 2] = ["producer", "consumer"];

fn config(files: &[&str]) -> Command {
    let mut command = Command::new("docker-compose");
    // In place of a developer's own `.env`.
    let empty = concat!(env!("CARGO_TARGET_TMPDIR"), "/empty.env");
    std::fs::write(empty, "").unwrap();
    command.current_dir(root()).args(["--env-file", empty]);
    command.args(files.iter().flat_map(|file| ["-f", file])).arg("config");
    command.envs([("POSTACK_TOKEN", "sesame"), ("DATABASE_PASSWORD", "hunter2")]);
    command
}

async fn services(files: &[&str]) -> Value {
    let mut as_json = config(files);
    as_json.args(["--format", "json"]);
    let mut ran = binary::run(as_json, b"").await;
    if !ran.out.starts_with('{') {
        // Version 1 writes only YAML, and brings the Python that reads it.
        let yaml = binary::run(config(files), b"").await.ok();
        let mut convert = Command::new("/usr/bin/python3");
        convert.args(["-c", "import json, sys, yaml; json.dump(yaml.safe_load(sys.stdin), sys.stdout)"]);
        ran = binary::run(convert, yaml.as_bytes()).await;
    }
    ran.json()["services"].take()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[tokio::test]
async fn both_variants_scale_check_health_keep_data_and_publish_only_on_loopback() {
    let (postgres, cockroach) = tokio::join!(services(POSTGRES), services(COCKROACH));
    for (services, image, port) in [(postgres, "postgres:", 5432), (cockroach, "cockroachdb/cockroach:", 26257)] {
        for (name, service) in services.as_object().unwrap() {
            assert_eq!(service["healthcheck"]["test"][0], "CMD", "{name}");
            let scales = SCALED.contains(&name.as_str());
            assert_eq!(list(&service["ports"]).count(), usize::from(scales), "{name}");
            assert_eq!(list(&service["volumes"]).count() == 0, scales, "{name}");
            for port in list(&service["ports"]) {
                let long = port["host_ip"] == "127.0.0.1" && port["published"].is_null();
                assert!(long || port.as_str().is_some_and(|port| port.starts_with("127.0.0.1::")), "{name}: {port}");
            }
            assert!(service["container_name"].is_null() && service["network_mode"].is_null(), "{name}");
        }
        for (name, database) in SCALED.into_iter().zip(["shop-db", "bank-db"]) {
            assert!(text(&services[database]["image"]).starts_with(image));
            let url = text(&services[name]["environment"]["POSTACK_DATABASE_URL"]);
            assert!(url.contains(&format!("@{database}:{port}/")), "{url}");
            assert!(services[name]["user"].is_null(), "{name} overrides the image's user");
        }
    }
}

#[test]
fn the_image_runs_as_another_user_than_root() {
    let dockerfile = read("Dockerfile");
    let last_stage = dockerfile.rsplit("\nFROM ").next().unwrap();
    let user = last_stage.lines().rev().find_map(|line| line.strip_prefix("USER ")).unwrap();
    assert!(user.split(':').all(|id| id.parse::<u32>().unwrap() != 0), "{user}");
}

#[tokio::test]
async fn there_is_no_default_token_or_password() {
    for secret in ["POSTACK_TOKEN", "DATABASE_PASSWORD"] {
        let mut command = config(POSTGRES);
        command.env_remove(secret);
        let ran = binary::run(command, b"").await;
        assert!(ran.code != 0 && ran.err.contains("set it to"), "{ran:?}");
    }
}

#[tokio::test]
async fn two_instances_of_each_service_pass_their_health_check_and_settle_postings() {
    let (services, world, url) = tokio::join!(services(POSTGRES), World::new(), database::create("compose"));
    let (client, server) = (database::connect(&url).await.unwrap(), url.split(['@', '/']).nth(3).unwrap());
    for name in ["shop-db", "bank-db"] {
        let [user, password, database] =
            ["POSTGRES_USER", "POSTGRES_PASSWORD", "POSTGRES_DB"].map(|key| text(&services[name]["environment"][key]));
        client.batch_execute(&format!("CREATE ROLE {user} LOGIN PASSWORD '{password}'")).await.unwrap();
        client.batch_execute(&format!("CREATE DATABASE {database} OWNER {user}")).await.unwrap();
    }
    let broker = world.nats.url();
    let places = [
        ("shop-db:5432", server),
        ("bank-db:5432", server),
        ("nats://broker:4222", &broker),
        ("0.0.0.0:8080", "127.0.0.1:0"),
    ];

    let start = async |name: &str| {
        let service = &services[name];
        let mut command = binary::command(&list(&service["command"]).map(text).collect::<Vec<_>>());
        for (key, value) in service["environment"].as_object().unwrap() {
            let value = places.iter().fold(text(value).to_owned(), |value, (from, to)| value.replace(from, to));
            assert!(!(key.ends_with("_URL") || key == "POSTACK_LISTEN") || value.contains("127.0.0.1:"), "{value}");
            command.env(key, value);
        }
        let instance = Listening::start(command).await;
        let check = list(&service["healthcheck"]["test"]).skip(1);
        let check: Vec<_> = check.map(|word| text(word).replace("127.0.0.1:8080", &instance.address)).collect();
        assert!(check.last().unwrap().contains(&instance.address), "{check:?}");
        eventually("the health check", async || {
            let mut command = Command::new(&check[0]);
            command.args(&check[1..]);
            binary::run(command, b"").await.code == 0
        })
        .await;
        instance
    };
    let mut instances = join_all(["producer", "producer", "consumer", "consumer"].map(start)).await;

    for producer in &instances[..2] {
        assert_eq!(producer.round_trip("Authorization: Bearer sesame").await["result"], json!({ "sum": 5 }));
    }
    for status in join_all(instances.iter_mut().map(|instance| instance.process.terminate())).await {
        assert!(status.unwrap().success());
    }
}
