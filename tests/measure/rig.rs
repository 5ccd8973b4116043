//! A shop and a bank as processes on default settings, and the instruments on them. It reads `/proc`, so needs Linux.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use postack::{Posting, Receipt};
use postack_testkit::{Nats, Postgres, Process};
use postack_tests::{binary, database, prelude::*};

pub const SQL_BATCH: &[&str] = &["--handler", "sql:public.apply", "--batch", "500", "--concurrency", "2"];
const AT_ONCE: usize = 500;

pub struct Servers {
    postgres: Postgres,
    nats: Nats,
}

pub struct Rig {
    pub shop: Party,
    pub bank: Party,
    pub producer: Producer,
    /// The producers, and the consumers.
    processes: [Vec<Process>; 2],
}

pub fn posting(to: &str, _number: usize) -> Posting {
    Posting::to(to).payload(format!(r#"{{"text":"{}"}}"#, "x".repeat(245)))
}

impl Servers {
    pub async fn start() -> Self {
        let postgres = Postgres::builder().setting("shared_buffers", "512MB").setting("max_wal_size", "4GB");
        Self { postgres: postgres.start().await.unwrap(), nats: Nats::start().await.unwrap() }
    }
}

impl Rig {
    pub async fn new(servers: &Servers) -> Self {
        let party = async |role: &str| {
            let url = database::create_on(&servers.postgres, role).await;
            Party::at(&format!("{role}{}", fastrand::u32(..)), &url, &servers.nats.url()).await
        };
        let (shop, bank) = (party("shop").await, party("bank").await);
        bank.execute(
            "DROP TABLE effects; CREATE TABLE effects (id TEXT);
             CREATE FUNCTION apply(producer TEXT, id TEXT, payload BYTEA, OUT ok BOOLEAN, OUT result TEXT)
             LANGUAGE plpgsql AS $$ BEGIN INSERT INTO effects VALUES (id); ok := true; result := 'accepted'; END $$;
             CREATE FUNCTION or_later(producer TEXT, id TEXT, payload BYTEA, OUT ok BOOLEAN, OUT result TEXT,
                 OUT defer_until TIMESTAMPTZ) LANGUAGE plpgsql AS $$ BEGIN INSERT INTO effects VALUES (id);
                 IF payload = '' THEN defer_until := 'infinity'; ELSE ok := true; result := 'accepted'; END IF; END $$;
             CREATE FUNCTION slowly(producer TEXT, id TEXT, payload BYTEA, OUT ok BOOLEAN, OUT result TEXT)
             LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.01); ok := true; END $$",
        )
        .await;
        bank.admin().await;
        let producer = Producer::connect(Config::new(&shop.name, &shop.url)).await.unwrap();
        Self { shop, bank, producer, processes: Default::default() }
    }

    pub async fn running(servers: &Servers, instances: usize, consumer: &[&str]) -> Self {
        let mut rig = Self::new(servers).await;
        rig.start(instances, consumer).await;
        rig
    }

    async fn start(&mut self, instances: usize, consumer: &[&str]) {
        let sides = [(&self.shop, vec!["producer"]), (&self.bank, [&["consumer"], consumer].concat())];
        for ((party, arguments), processes) in sides.iter().zip(&mut self.processes) {
            for _ in 0..instances {
                let mut command = binary::command(arguments);
                command.args(["--database-url", &party.url, "--nats-url", &party.nats_url]);
                processes.push(Process::spawn(command).unwrap());
            }
        }
        for process in self.processes.iter().flatten() {
            binary::until_logged(process, "started").await;
        }
    }

    /// Posts without waiting for anything.
    pub async fn post(&self, count: usize, posting: impl Fn(&str, usize) -> Posting) {
        for first in (0..count).step_by(AT_ONCE) {
            self.batch(first, count, &posting).await;
        }
    }

    /// Posts with eight batches in flight, as `postack bench` does, and returns the rate to the last stored verdict.
    pub async fn flow(&self, count: usize, posting: impl Fn(&str, usize) -> Posting) -> f64 {
        let (since, mut receipts) = (self.now().await, Vec::new());
        for first in (0..count).step_by(AT_ONCE) {
            receipts.push(self.batch(first, count, &posting).await);
            if let Some(old) = receipts.len().checked_sub(8) {
                self.producer.verdict(&receipts[old]).await.unwrap();
            }
        }
        self.producer.verdict(&receipts[receipts.len() - 1]).await.unwrap();
        self.rate(count, &since).await
    }

    /// Starts the instances on what has been posted, and returns the rate.
    pub async fn drain(&mut self, count: usize, consumer: &[&str]) -> f64 {
        let last: String = self.shop.scalar("SELECT max(id) FROM postack.outbox").await;
        let since = self.now().await;
        self.start(1, consumer).await;
        self.producer.verdict_of(&last.parse().unwrap()).await.unwrap();
        self.rate(count, &since).await
    }

    async fn batch(&self, first: usize, count: usize, posting: impl Fn(&str, usize) -> Posting) -> Receipt {
        let postings = (first..count.min(first + AT_ONCE)).map(|number| posting(&self.bank.name, number));
        self.producer.send_many(postings).await.unwrap().pop().unwrap()
    }

    async fn now(&self) -> String {
        self.shop.scalar("SELECT now()::TEXT").await
    }

    /// Waits for the stragglers, and takes the time from the database, so that watching adds nothing to it.
    async fn rate(&self, count: usize, since: &str) -> f64 {
        let sql = format!(
            "SELECT count(*) || ' ' || extract(epoch FROM max(due_at) - '{since}') FROM postack.sent
             WHERE step = 'DONE' AND lane = 'OK' AND due_at > '{since}'"
        );
        let began = Instant::now();
        loop {
            let row: String = self.shop.scalar(&sql).await;
            match row.split_once(' ').unwrap() {
                (settled, seconds) if settled == count.to_string() => {
                    return count as f64 / seconds.parse::<f64>().unwrap();
                }
                _ => assert!(began.elapsed() < Duration::from_secs(120), "only {row} of {count} have settled"),
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// The most memory that each side's instance has had resident.
    pub fn memory(&self) -> String {
        let [producer, consumer] =
            self.processes.each_ref().map(|side| field(side[0].id(), "status", "VmHWM:") / 1024.0);
        format!("peak memory {producer:.0} MiB for the producer, {consumer:.0} MiB for the consumer")
    }

    /// Per side, the seconds on a processor of each instance and database session.
    pub async fn cpu(&self) -> [HashMap<u32, f64>; 2] {
        let of = async |party: &Party, processes: &[Process]| {
            let sessions = party.rows("SELECT pid FROM pg_stat_activity WHERE datname = current_database()").await;
            let ids = sessions.iter().map(|pid| pid.parse().unwrap()).chain(processes.iter().map(Process::id));
            ids.map(|id| (id, cpu(id))).collect()
        };
        [of(&self.shop, &self.processes[0]).await, of(&self.bank, &self.processes[1]).await]
    }

    /// Each instance's part of its side's processor time.
    pub fn shares(&self) -> String {
        let [producers, consumers] = self.processes.each_ref().map(|side| {
            let total: f64 = side.iter().map(|process| cpu(process.id())).sum();
            side.iter()
                .map(|process| format!("{:.0}%", cpu(process.id()) / total * 100.0))
                .collect::<Vec<_>>()
                .join(" ")
        });
        format!("shares of the producers {producers}, of the consumers {consumers}")
    }

    pub async fn wal(&self) -> i64 {
        self.shop.scalar("SELECT (pg_current_wal_lsn() - '0/0')::BIGINT").await
    }

    /// The size of the outbox and of the inbox, with their indexes and dead rows.
    pub async fn bytes(&self) -> [i64; 2] {
        [
            self.shop.scalar("SELECT pg_total_relation_size('postack.sent')").await,
            self.bank.scalar("SELECT pg_total_relation_size('postack.received')").await,
        ]
    }
}

/// The first number after `name` in one of a process's files.
fn field(pid: u32, file: &str, name: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
    text.split_once(name).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok()).unwrap_or(0.0)
}

fn cpu(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.map(|thread| field(pid, &format!("task/{}/schedstat", thread.file_name().display()), "")).sum::<f64>() / 1e9
}
