use postack_testkit::free_port;
use postack_tests::{binary, prelude::*};

fn file(folder: &tempfile::TempDir, bytes: impl AsRef<[u8]>) -> String {
    let path = folder.path().join(format!("{}.toml", fastrand::u64(..)));
    std::fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_wrong_setting_or_an_unreachable_server_gets_one_line_without_secrets() {
    let nowhere = format!("postgres://me:hunter2@127.0.0.1:{}/shop", free_port().unwrap());
    let instance =
        ["producer", "--participant", "shop", "--database-url", &nowhere, "--nats-url", "nats://127.0.0.1:1"];
    for (arguments, cause) in [
        (vec!["migrate"], "--database-url"),
        (vec!["migrate", "--participant", "Shop"], "1 to 63 of a-z"),
        (vec!["migrate", "--participant", "shop", "--database-url", &nowhere], "Connection refused"),
        (vec!["migrate", "--database-url", "mysql://me:hunter2@127.0.0.1/x"], "postgres://"),
        (vec!["migrate", "--database-url", &nowhere, "--schema", "a\"b"], "not a schema name"),
        (vec!["producer", "--database-url", &nowhere], "--nats-url"),
        (vec!["consumer"], "--handler"),
        ([&instance[..], &["--lease", "15"]].concat(), "with its unit"),
        ([&instance[..], &["--lease", "0s"]].concat(), "lease must be from 100ms"),
        ([&instance[..], &["--concurrency", "0"]].concat(), "concurrency must be from 1"),
        ([&instance[..], &["--leese", "1s"]].concat(), "--lease"),
    ] {
        let ran = binary::run(binary::command(&arguments), b"").await;
        ran.fails_with(cause);
        assert!(!ran.err.contains("hunter2"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let url = world.party("any").await.url;
    let config = file(&folder, format!("database_url = '{url}'\nparticipant = 'file'\nlease = '1s'\njson = true"));
    for (variable, flag, winner) in [(false, false, "file"), (true, false, "variable"), (true, true, "flag")] {
        let mut command = binary::command(&["--config", &config, "migrate", "--schema", winner]);
        command
            .envs(variable.then_some(("POSTACK_PARTICIPANT", "variable")))
            .args(flag.then_some("--participant=flag"));
        assert_eq!(binary::run(command, b"").await.json()["participant"], winner);
    }
}

#[tokio::test]
async fn a_settings_file_reads_the_same_however_it_was_saved() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let text = format!("\u{feff}database-url = '{}'\r\n\r\nparticipant = 'shop'", world.party("shop").await.url);
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let ran = binary::run(binary::command(&["migrate", "--json", "--config", &file(&folder, bytes)]), b"").await;
        assert_eq!(ran.json()["participant"], "shop");
    }
}

#[tokio::test]
async fn a_misspelt_setting_is_an_error_that_suggests_the_right_one() {
    let folder = tempfile::tempdir().unwrap();
    for (text, cause) in [
        ("max_atempts = 3", "did you mean \"max-attempts\""),
        ("lease = 'soon'", "--lease"),
        ("\ndatabase-url = postgres://me:hunter2@h/d", "line 2"),
    ] {
        let ran = binary::run(binary::command(&["producer", "--config", &file(&folder, text)]), b"").await;
        ran.fails_with(cause);
        assert!(!ran.err.contains("hunter2"), "{ran:?}");
    }
    let mut command = binary::command(&["migrate"]);
    command.env("POSTACK_DATABSE_URL", "x").env("POSTACK_SERVICE_HOST", "x");
    binary::run(command, b"").await.fails_with("did you mean POSTACK_DATABASE_URL");
}

#[tokio::test]
async fn help_shows_no_secret_from_the_environment_or_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = binary::command(&["producer", "--help", "--config", &file(&folder, "nats-password = 'hunter2'")]);
    command.env("POSTACK_DATABASE_URL", "postgres://me:hunter2@h/d");
    let help = binary::run(command, b"").await.ok();
    assert!(help.contains("POSTACK_DATABASE_URL") && help.contains("Examples:") && !help.contains("hunter2"), "{help}");
}
