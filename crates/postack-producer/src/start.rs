//! Wires a producer instance. `docs/architecture.md` has its diagram.

use std::{sync::Arc, time::Duration};

use postack_broker::Broker;
use postack_engine::{
    BrokerState, Connected, Counts, Instance, Intake, Losses,
    execute::{Announcer, Completer, Completions, Fetcher, JobQueue, Leases, Routes, Worker},
    maintenance::{Clock, Heartbeat, NameGuard, Reaper, Recalls, Retention, Streams},
    patiently,
    publish::{AckWriter, Acks, DirectRelay, Handover, Listen, Publisher, Relay, Sleep},
    runtime::{Stage, Supervisor, Wake},
};
use postack_model::{Envelope, Kind, Result, Side, decide};
use postack_store::queue::Claimed;

use crate::{
    forced::Removal,
    keys::Keys,
    post::{Sender, Shortcut},
    reconcile::{Asker, Findings, Watch},
    replay::Replay,
    results::Results,
    wait::Waiters,
};

pub(crate) const ROLE: &str = "producer";
/// Most results come within this time, and storing the verdict then makes storing the ack needless.
const ACK_DELAY: Duration = Duration::from_millis(250);

/// Who acts on the verdicts that this instance stores.
pub(crate) enum OnResult {
    Nothing,
    Handler(Routes),
    Workers,
}

pub(crate) async fn start(
    connected: &Connected,
    on_result: OnResult,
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

    // Results come in. A posting without one goes out again, and those with one are checked with their consumers.
    let results = Results { acks, jobs_due: jobs_due.clone(), waiters: waiters.clone(), ..results(connected, counts) };
    let findings = findings(connected, &broker, &results, false);
    tasks.run(Stage::Intake, Watch::new(findings, &broker_state, &results.checks_due, settings));
    let replay = Replay::new((store, started_at), (&broker, &broker_state, &losses), postings_due, counts, settings);
    tasks.run(Stage::Intake, Intake::new(&broker, &broker_state, results, store, counts));
    tasks.run(Stage::Intake, replay);
    tasks.run(Stage::Intake, Removal::new(store, (&broker, &broker_state), postings_due));
    tasks.run(Stage::Intake, Recalls::new(store, Side::Outbox, &Wake::default(), &[postings_due], settings));

    // The result handler runs once per verdict.
    let (leases, has_handler) = (Leases::new(lease), matches!(on_result, OnResult::Handler(_)));
    match on_result {
        OnResult::Nothing => {}
        OnResult::Workers => tasks.run(Stage::Intake, Announcer::new(&queue, &jobs_due, settings)),
        OnResult::Handler(routes) => {
            let jobs = JobQueue::new(routes, &leases, &jobs_due, settings);
            let completions = Completions::new(&queue, &jobs_due, &dead_letters, counts, settings.policy());
            tasks.run(Stage::Intake, Fetcher::new(&queue, &jobs, &jobs_due, settings));
            for worker in Worker::all((&jobs, &completions, &()), &queue, outbox, &tasks, settings) {
                tasks.run(Stage::Workers, worker);
            }
            tasks.run(Stage::Completion, Completer::new(&completions, &(), &jobs, lease));
        }
    }

    // Chores.
    tasks.run(Stage::Upkeep, streams);
    tasks.run(Stage::Upkeep, NameGuard::new(store, (&broker, &broker_state), queue.reads(), &tasks, lease));
    tasks.run(Stage::Intake, Clock::new(store, Side::Outbox, lease / 3));
    tasks.run(Stage::Upkeep, Heartbeat::new(store, &leases, (&tasks, &broker_state), ROLE, has_handler));
    tasks.run(Stage::Upkeep, Reaper::new(store, &queue, &dead_letters, lease, counts));
    if let Some(age) = settings.retention {
        tasks.run(Stage::Intake, Retention::new(store, Side::Outbox, age));
    }
    Ok(postack_engine::running(tasks, connected.clone(), broker_state))
}

/// Starts an instance that only reads results, for a reconcile. The replies to its questions come among those, and no
/// other instance need be running. It publishes no posting, and leaves the streams as they are.
pub(crate) async fn listen(connected: &Connected) -> Result<(Instance, Findings)> {
    const ROLE: &str = "reconcile";
    let Connected { store, settings, .. } = connected;
    let (tasks, broker) = (Supervisor::new(store.me(), ROLE, settings), connected.connect_broker().await?);
    broker.check_link()?;
    let (broker_state, results) = (BrokerState::new(&broker), results(connected, &tasks.counts));
    let findings = findings(connected, &broker, &results, true);
    broker_state.set_sound(true);
    tasks.run(Stage::Intake, Intake::new(&broker, &broker_state, results, store, &tasks.counts));
    tasks.run(Stage::Upkeep, NameGuard::new(store, (&broker, &broker_state), Kind::Result, &tasks, settings.lease));
    tasks.run(Stage::Upkeep, Heartbeat::new(store, &Leases::new(settings.lease), (&tasks, &broker_state), ROLE, false));
    Ok((postack_engine::running(tasks, connected.clone(), broker_state), findings))
}

/// With nobody to tell of a verdict.
fn results(Connected { store, outbox, settings }: &Connected, counts: &Counts) -> Results {
    Results {
        store: store.clone(),
        outbox: outbox.clone(),
        acks: Acks::new(ACK_DELAY, settings),
        jobs_due: Wake::default(),
        waiters: Arc::new(Waiters::new(store, settings)),
        counts: counts.clone(),
        replied: Wake::default(),
        checks_due: Wake::default(),
        check_interval: settings.check_interval(),
    }
}

fn findings(
    Connected { store, outbox, settings }: &Connected,
    broker: &Broker,
    results: &Results,
    insists: bool,
) -> Findings {
    let (store, broker, replied) = (store.clone(), broker.clone(), results.replied.clone());
    let asker = Asker { store, broker, replied, patience: settings.server_timeout, insists };
    Findings { asker, outbox: outbox.clone(), counts: results.counts.clone() }
}

fn posting_of(row: Claimed) -> Envelope {
    decide::copy_of(row.posting, row.verdict.as_ref())
}
