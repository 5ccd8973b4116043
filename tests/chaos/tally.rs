//! What was really done in a run, noted as each thing ends.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fmt,
};

use anyhow::Result;

use crate::{database::Database, failover::Forgotten, schedule::Kind};

#[derive(Default)]
pub struct Tally {
    faults: RefCell<Vec<Kind>>,
    /// For each failover, how many effects it lost.
    lost_effects: RefCell<Vec<usize>>,
    forgotten: RefCell<Vec<Forgotten>>,
    repairs: Cell<u64>,
    commands: RefCell<BTreeMap<String, u64>>,
}

impl Tally {
    pub fn note_fault(&self, kind: Kind) {
        self.faults.borrow_mut().push(kind);
    }

    pub fn note_failover(&self, forgotten: Vec<Forgotten>) {
        self.lost_effects.borrow_mut().push(forgotten.iter().filter(|verdict| verdict.reason.is_none()).count());
        self.forgotten.borrow_mut().extend(forgotten);
    }

    pub fn note_repair(&self) {
        self.repairs.set(self.repairs.get() + 1);
    }

    pub fn note_command(&self, name: &str) {
        *self.commands.borrow_mut().entry(name.into()).or_default() += 1;
    }

    /// Hands the forgotten verdicts to the checker, in their producers' databases.
    pub async fn store_forgotten(&self, databases: &[Database]) -> Result<()> {
        let forgotten = self.forgotten.take();
        for database in databases {
            let mut client = database.connect().await?;
            let tx = client.transaction().await?;
            for lost in forgotten.iter().filter(|verdict| verdict.producer == database.part.name) {
                let insert = "INSERT INTO forgotten VALUES ($1, $2, $3, $4, $5)";
                tx.execute(insert, &[&lost.consumer, &lost.id, &lost.verdict, &lost.result, &lost.reason]).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (faults, lost, commands) = (self.faults.borrow(), self.lost_effects.borrow(), self.commands.borrow());
        writeln!(out, "{} faults inflicted:", faults.len())?;
        let mut counts = BTreeMap::<_, usize>::new();
        faults.iter().for_each(|kind| *counts.entry(kind.name()).or_default() += 1);
        counts.iter().try_for_each(|(name, count)| writeln!(out, "{count:>8}  {name}"))?;
        writeln!(out, "{} failovers:", lost.len())?;
        writeln!(out, "{:>8}  lossy failovers", lost.iter().filter(|&&effects| effects > 0).count())?;
        writeln!(out, "{:>8}  effects forgotten", lost.iter().sum::<usize>())?;
        writeln!(out, "{:>8}  repairs by an operator", self.repairs.get())?;
        writeln!(out, "{} commands:", commands.values().sum::<u64>())?;
        commands.iter().try_for_each(|(name, count)| writeln!(out, "{count:>8}  {name}"))
    }
}
