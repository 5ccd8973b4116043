//! The course of a run: load and faults together, then calm until everything has settled.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack_testkit::eventually;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    callback, cast::Side, flow::Flow, inflict::inflict, instance::last_lines, load::Load, operator::Operator,
    schedule::Fault, stage::Stage, tally::Tally,
};

/// How many faults' worth of postings may be unanswered before the next fault waits, and how long it does.
const WINDOW: usize = 12;
const HOLD: Duration = Duration::from_secs(3);
/// Well above the longest wait for a replay.
const STANDSTILL: Duration = Duration::from_secs(90);

/// The consumers with which no check has been completed since the faults ended and the last verdict came.
const UNCHECKED: &str = "
    SELECT count(*) FROM postack.consumers
    WHERE coalesce(checked_until, '-infinity') < (SELECT greatest($1, max(settled_at), max(confirmed_at)) FROM postack.sent)";

/// Leaves the servers running and the instances stopped. What has not settled by then is for the checker to find.
pub async fn run(stage: &Stage, postings: u64, keys: u32, faults: &[Fault]) -> Result<Tally> {
    let tally = Tally::default();
    let operator = Operator::new(&stage.databases, &tally);
    let course = async {
        for instance in &stage.instances {
            let process = instance.process.lock().await;
            let started = eventually("an instance starts", STANDSTILL, async || process.log().contains("started"));
            started.await.with_context(|| last_lines(&process))?;
        }
        let (flow, began) = (Flow::set_up(&stage.databases, &operator).await?, Instant::now());
        tokio::select! {
            outcome = storm(stage, postings, keys, faults, &operator, &tally) => outcome?,
            outcome = operator.potter() => outcome?,
            outcome = flow.pause_in_turn() => outcome?,
        }
        flow.resume_all().await?;
        operator.repair().await?;
        let calm = Instant::now();
        if settle(stage).await? {
            println!("{:.1?} of load and faults, settled {:.1?} later", calm - began, calm.elapsed());
        } else {
            println!("nothing has moved for {STANDSTILL:?}");
            for instance in &stage.instances {
                eprintln!("{}:\n{}", instance.name, last_lines(&*instance.process.lock().await));
            }
        }
        flow.check().await
    };
    let limit = Duration::from_secs(300 + 10 * faults.len() as u64 + postings / 100);
    tokio::select! {
        outcome = timeout(limit, course) => outcome.with_context(|| format!("the run took over {limit:?}"))??,
        outcome = operator.redrive() => outcome?,
        outcome = operator.recall() => outcome?,
        outcome = callback::run(&stage.databases) => outcome?,
        outcome = supervise(stage) => outcome?,
    }
    let stops =
        stage.instances.iter().map(async |instance| instance.terminate(&mut *instance.process.lock().await).await);
    try_join_all(stops).await?;
    tally.store_forgotten(&stage.databases).await?;
    Ok(tally)
}

/// Each fault comes with its share of the load, so faults meet work however fast the machine is.
async fn storm(
    stage: &Stage,
    postings: u64,
    keys: u32,
    faults: &[Fault],
    operator: &Operator<'_>,
    tally: &Tally,
) -> Result<()> {
    let load = Load::new(&stage.databases, postings, keys);
    let shares = |count: usize| postings * count as u64 / (faults.len() as u64 + 1);
    let begun = watch::Sender::new(0);
    let pace = async {
        for (place, fault) in faults.iter().enumerate() {
            let (due, held) = (shares(place.saturating_sub(WINDOW)), Instant::now());
            while load.answered() < due && held.elapsed() < HOLD {
                sleep(Duration::from_millis(50)).await;
            }
            begun.send_replace(place + 1);
            sleep(fault.after).await;
            let name = fault.kind.name();
            eprintln!("fault {} of {}, at {} answers: {name}", place + 1, faults.len(), load.answered());
        }
        load.allow(postings - shares(faults.len()));
        Ok(())
    };
    let inflicted = try_join_all(faults.iter().enumerate().map(async |(place, fault)| {
        begun.subscribe().wait_for(|&begun| begun > place).await?;
        let send_load = || load.allow(shares(place + 1) - shares(place));
        inflict(stage, fault, operator, tally, send_load)
            .await
            .with_context(|| format!("fault {}, {fault:?}", place + 1))
    }));
    tokio::try_join!(pace, inflicted, load.run())?;
    Ok(())
}

/// Waits for as long as the work left keeps shrinking, and returns whether it is all done.
async fn settle(stage: &Stage) -> Result<bool> {
    let clients = try_join_all(stage.databases.iter().map(|database| database.connect())).await?;
    let (mut least, mut moved, calm) = (i64::MAX, Instant::now(), SystemTime::now());
    while moved.elapsed() < STANDSTILL {
        let mut left = 0;
        for (database, client) in stage.databases.iter().zip(&clients) {
            let query = match database.part.side {
                // The table, because the view does not show a settled posting whose replay is still unanswered.
                Side::Producer => {
                    "SELECT count(*) + greatest(0, (SELECT count(*) FROM transfers) - (SELECT count(*) FROM answers))
                     FROM postack.sent WHERE step <> 'DONE'"
                }
                Side::Consumer => "SELECT count(*) FROM postack.inbox WHERE ack <> 'ACKED_RESULT'",
            };
            left += client.query_one(query, &[]).await?.try_get::<_, i64>(0)?;
            left += client.query_one(UNCHECKED, &[&calm]).await?.try_get::<_, i64>(0)?;
        }
        if left < least {
            (least, moved) = (left, Instant::now());
        }
        // Also after the last look, so that copies still in the broker get their chance to do harm.
        sleep(Duration::from_millis(500)).await;
        if left == 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns only when an instance has exited by itself.
async fn supervise(stage: &Stage) -> Result<()> {
    loop {
        stage.ensure_running()?;
        sleep(Duration::from_millis(200)).await;
    }
}
