//! Wires a producer instance. `docs/architecture.md` has its diagram.

use std::{sync::Arc, time::Duration};

use postack_engine::{
    BrokerState, Connected, Instance, Intake, Losses,
    execute::{Completer, Completions, Fetcher, JobQueue, Leases, Routes, Worker},
    maintenance::{Clock, Heartbeat, Reaper, Retention, Streams},
    patiently,
    publish::{AckWriter, Acks, DirectRelay, Handover, Listen, Publisher, Relay, Sleep},
    runtime::{Stage, Supervisor, Wake},
};
use postack_model::{Envelope, Result, Side};
use postack_store::queue::Claimed;

use crate::{
    keys::Keys,
    post::{Sender, Shortcut},
    replay::Replay,
    results::Results,
    wait::Waiters,
};

const ROLE: &str = "producer";
/// Most results come within this time, and storing the verdict then makes storing the ack needless.
const ACK_DELAY: Duration = Duration::from_millis(250);

pub(crate) async fn start(
    connected: &Connected,
    routes: Routes,
    sender: &Sender,
    waiters: &Arc<Waiters>,
) -> Result<Instance> {
    let Connected { store, outbox, settings } = connected;
    let (queue, tasks) = (store.queue(Side::Outbox), Supervisor::new(store.me(), ROLE, settings));
    let (counts, postings_due) = (&tasks.counts, &outbox.postings_due);
    let (jobs_due, dead_letters) = (Wake::default(), Wake::default());

    let started_at = patiently(settings.start_timeout, || store.now()).await?;
    let broker = connected.connect_broker().await?;
    let (broker_state, losses) = (BrokerState::new(&broker), Losses::new(counts));
    // This is the last wait, so a start that is given up leaves no task behind.
    let streams = Streams::load(&broker, &broker_state, &losses, &queue, settings).await?;

    // Postings go out.
    let (acks, handover) = (Acks::new(ACK_DELAY, settings), Handover::default());
    let publisher = Publisher::new(&queue, (&broker, &broker_state), &acks, &dead_letters, counts, settings);
    let sleep = Sleep::default();
    let polling = (postings_due, &sleep, settings.poll_interval);
    tasks.run(Stage::Intake, Listen::new(&queue, &sleep, &[postings_due, &outbox.keys_changed]));
    tasks.run(Stage::Intake, Keys::new(store, outbox, settings));
    tasks.run(Stage::Intake, Relay::new(&queue, posting_of, (&publisher, &handover), polling, &tasks.health, settings));
    tasks.run(Stage::Publishing, DirectRelay::new(&handover, &publisher));
    tasks.run(Stage::Upkeep, AckWriter::new(&acks, &queue, postings_due, counts, settings));
    let (lease, claim_size) = (settings.lease, settings.claim_size);
    sender.open(Shortcut { handover, broker_state: broker_state.clone(), tasks: tasks.clone(), lease, claim_size });

    // Results come in. A posting without one goes out again.
    let results = Results {
        store: store.clone(),
        outbox: outbox.clone(),
        acks,
        jobs_due: jobs_due.clone(),
        waiters: waiters.clone(),
        counts: counts.clone(),
    };
    let replay = Replay::new((store, started_at), (&broker, &broker_state, &losses), postings_due, counts, settings);
    tasks.run(Stage::Intake, Intake::new(&broker, &broker_state, results, store, counts));
    tasks.run(Stage::Intake, replay);

    // The result handler runs once per verdict.
    let leases = Leases::new(lease);
    if !routes.is_empty() {
        let jobs = JobQueue::new(routes, &leases, &jobs_due, settings);
        let completions = Completions::new(&queue, &jobs_due, &dead_letters, counts, settings.policy());
        tasks.run(Stage::Intake, Fetcher::new(&queue, &jobs, &jobs_due, settings));
        for worker in Worker::all((&jobs, &completions, &()), &queue, outbox, &tasks, settings) {
            tasks.run(Stage::Workers, worker);
        }
        tasks.run(Stage::Completion, Completer::new(&completions, &(), &jobs, lease));
    }

    // Chores.
    tasks.run(Stage::Intake, streams);
    tasks.run(Stage::Intake, Clock::new(store, Side::Outbox, lease / 3));
    tasks.run(Stage::Upkeep, Heartbeat::new(store, &leases, &tasks.id, ROLE));
    tasks.run(Stage::Upkeep, Reaper::new(store, &queue, &dead_letters, lease, counts));
    if let Some(age) = settings.retention {
        tasks.run(Stage::Intake, Retention::new(store, Side::Outbox, age));
    }
    Ok(postack_engine::running(tasks, connected.clone(), broker_state))
}

/// A posting that a handler has judged was in time once. If the consumer has lost that, it must make the writes again.
fn posting_of(row: Claimed) -> Envelope {
    let was_handled = row.verdict.is_some_and(|verdict| verdict.reason().is_none());
    Envelope { expires_at: row.posting.expires_at.filter(|_| !was_handled), ..row.posting }
}
