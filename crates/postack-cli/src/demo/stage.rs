//! The demo's servers and processes.

use std::process::Command;

use anyhow::{Context, Result, bail};
use postack::{
    Admin, Config,
    tokio_postgres::{self, Client, NoTls},
};
use postack_testkit::{Nats, Postgres, Process};

pub(super) struct Stage {
    /// Producers and consumers in turn. They come first, so that they are dropped before their servers.
    instances: Vec<Process>,
    pub(super) shop: Client,
    pub(super) bank: Client,
    pub(super) shop_url: String,
    bank_url: String,
    pub(super) nats: Nats,
    _postgres: Postgres,
}

impl Stage {
    pub(super) async fn set() -> Result<Self> {
        let (postgres, nats) = tokio::try_join!(Postgres::start(), Nats::start())?;
        let database = async |name, tables| {
            let url = postgres.create_database(name).await?;
            Admin::connect(Config::new(name, &url)).await?;
            let (client, connection) = tokio_postgres::connect(&url, NoTls).await?;
            tokio::spawn(connection);
            client.batch_execute(tables).await?;
            anyhow::Ok((client, url))
        };
        let (shop, shop_url) = database("shop", include_str!("shop.sql")).await?;
        let (bank, bank_url) = database("bank", include_str!("bank.sql")).await?;
        let mut stage = Self { instances: Vec::new(), shop, bank, shop_url, bank_url, nats, _postgres: postgres };
        stage.instances = (0..4).map(|place| stage.start(place)).collect::<Result<_>>()?;
        Ok(stage)
    }

    /// Kills one instance of each side, starts others in their place, and returns the dead ones' process ids.
    pub(super) async fn kill_and_replace(&mut self) -> Result<[u32; 2]> {
        let ids = [0, 1].map(|place| self.instances[place].id());
        for place in [0, 1] {
            self.instances[place].kill().await?;
        }
        for place in [0, 1] {
            self.instances[place] = self.start(place)?;
        }
        Ok(ids)
    }

    /// The addresses of the shop's console and the bank's, as the instances that were never killed have logged them.
    pub(super) fn consoles(&self) -> Result<[String; 2]> {
        let address = |instance: &Process| {
            let log = instance.log();
            let address = log.lines().find_map(|line| Some(format!("{}/", line.split_once("listening on ")?.1)));
            address.context("an instance has not said where it listens")
        };
        Ok([address(&self.instances[2])?, address(&self.instances[3])?])
    }

    /// An error if an instance has ended by itself.
    pub(super) fn check(&mut self) -> Result<()> {
        for instance in &mut self.instances {
            if !instance.is_running() {
                bail!("an instance has ended: {}", instance.log().lines().last().unwrap_or_default());
            }
        }
        Ok(())
    }

    fn start(&self, place: usize) -> Result<Process> {
        let mut command = Command::new(std::env::current_exe()?);
        // The user's own settings are for their own servers.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"POSTACK_")) {
            command.env_remove(name);
        }
        match place % 2 {
            0 => {
                command.args(["producer", "--on-result", "sql:public.order_answered", "--database-url", &self.shop_url])
            }
            _ => command.args(["consumer", "--handler", "sql:public.charge", "--database-url", &self.bank_url]),
        };
        // A short lease, so that the dead instances' work is taken over while you watch.
        command.args(["--nats-url", &self.nats.url(), "--lease", "2s", "--concurrency", "4"]);
        command.args(["--max-attempts", "3", "--listen", "127.0.0.1:0"]);
        Ok(Process::spawn(command)?)
    }
}
