//! Wires a consumer instance. `docs/architecture.md` has its diagram.

use std::time::Duration;

use postack_engine::{
    BrokerState, Claimer, Connected, Instance, Intake, Losses,
    execute::{Announcer, Completer, Completions, Fetcher, JobQueue, Leases, Routes, Worker},
    maintenance::{Clock, Heartbeat, NameGuard, Reaper, Recalls, Retention, Streams},
    publish::{AckWriter, Acks, DirectRelay, Handover, Listen, Publisher, Relay, Sleep},
    runtime::{Stage, Supervisor, Wake},
};
use postack_model::{Result, Side};

use crate::{
    deferrals::Deferrals,
    duplicates::Duplicates,
    expiry::Expiry,
    notices::Notices,
    questions::Questions,
    receive::Inbox,
    results::{ResultOutlet, result_of},
    sql_upkeep::SqlUpkeep,
};

const ROLE: &str = "consumer";
/// Acks are stored this late only to share a commit.
const ACK_DELAY: Duration = Duration::from_millis(10);

/// Without `routes`, the postings are left for workers that call `take`.
pub(crate) async fn start(connected: &Connected, routes: Routes) -> Result<Instance> {
    let Connected { store, outbox, settings } = connected;
    let (queue, tasks) = (store.queue(Side::Inbox), Supervisor::new(store.me(), ROLE, settings));
    let (counts, lease, has_handlers) = (&tasks.counts, settings.lease, !routes.is_empty());
    let (jobs_due, results_due, dead_letters) = (Wake::default(), Wake::default(), Wake::default());
    let (deferred, recalls_asked) = (Wake::default(), Wake::default());

    let broker = connected.connect_broker().await?;
    let broker_state = BrokerState::new(&broker);
    // This is the last wait, so a start that is given up leaves no task behind.
    let streams = Streams::load(&broker, &broker_state, &Losses::new(counts), &queue, settings).await?;

    // Results go out: those of our own handlers from memory, and those of workers through the table.
    let (acks, handover) = (Acks::new(ACK_DELAY, settings), Handover::default());
    let publisher = Publisher::new(&queue, (&broker, &broker_state), &acks, &dead_letters, counts, settings);
    let sleep = Sleep::default();
    let polling =
        (&results_due, &sleep, if has_handlers { settings.slow_poll_interval() } else { settings.poll_interval });
    tasks.run(Stage::Intake, Relay::new(&queue, result_of, (&publisher, &handover), polling, &tasks.health, settings));
    tasks.run(Stage::Publishing, DirectRelay::new(&handover, &publisher));
    tasks.run(Stage::Upkeep, AckWriter::new(&acks, &queue, &results_due, counts, settings));

    // Postings are handled, or expire.
    let leases = Leases::new(lease);
    let jobs = JobQueue::new(routes, &leases, &jobs_due, settings);
    let completions = Completions::new(&queue, &jobs_due, &dead_letters, counts, settings.policy());
    let results = ResultOutlet {
        handover,
        store: store.clone(),
        broker: broker.clone(),
        counts: counts.clone(),
        deferred: deferred.clone(),
        results_due: results_due.clone(),
    };
    if has_handlers {
        tasks.run(Stage::Intake, Fetcher::new(&queue, &jobs, &jobs_due, settings));
        for worker in Worker::all((&jobs, &completions, &results), &queue, outbox, &tasks, settings) {
            tasks.run(Stage::Workers, worker);
        }
    } else {
        tasks.run(Stage::Intake, Announcer::new(&queue, &jobs_due, settings));
        tasks.run(Stage::Intake, Listen::new(&queue, &sleep, &[&results_due, &deferred]));
    }
    tasks.run(Stage::Intake, Expiry::new(Claimer::new(&queue, lease), &leases, &completions, settings));
    tasks.run(Stage::Completion, Completer::new(&completions, &results, &jobs, lease));

    // Some are left open, and some are asked for back.
    let (interval, claim_size) = (settings.slow_poll_interval(), settings.claim_size);
    tasks.run(
        Stage::Intake,
        Deferrals { store: store.clone(), dead_letters: dead_letters.clone(), interval, claim_size },
    );
    let notices = Notices {
        store: store.clone(),
        publisher: publisher.clone(),
        broker_state: broker_state.clone(),
        deferred,
        interval,
        claim_size,
    };
    tasks.run(Stage::Intake, notices);
    tasks.run(Stage::Intake, Recalls::new(store, Side::Inbox, &recalls_asked, &[&results_due, &jobs_due], settings));

    // Postings come in, and questions about them.
    let (answerer, questions) = Questions::new(store, (&broker, &broker_state), settings);
    tasks.run(Stage::Intake, answerer);
    let duplicates = Duplicates { store: store.clone(), publisher, jobs_due: jobs_due.clone(), recalls_asked };
    let inbox = Inbox {
        store: store.clone(),
        jobs,
        completions,
        jobs_due,
        lease,
        duplicates,
        questions,
        waited: Duration::ZERO,
    };
    tasks.run(Stage::Intake, Intake::new(&broker, &broker_state, inbox, store, counts));

    // Chores.
    tasks.run(Stage::Upkeep, streams);
    tasks.run(Stage::Upkeep, NameGuard::new(store, (&broker, &broker_state), queue.reads(), &tasks, lease));
    tasks.run(
        Stage::Intake,
        SqlUpkeep { store: store.clone(), broker, broker_state: broker_state.clone(), interval: lease },
    );
    tasks.run(Stage::Intake, Clock::new(store, Side::Inbox, lease / 3));
    tasks.run(Stage::Upkeep, Heartbeat::new(store, &leases, (&tasks, &broker_state), ROLE, has_handlers));
    tasks.run(Stage::Upkeep, Reaper::new(store, &queue, &dead_letters, lease, counts));
    if let Some(age) = settings.retention {
        tasks.run(Stage::Intake, Retention::new(store, Side::Inbox, age));
    }
    Ok(postack_engine::running(tasks, connected.clone(), broker_state))
}
