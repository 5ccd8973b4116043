//! Which faults happen, to what and for how long. The seed decides this, but not what the instances are doing then.

use std::time::Duration;

use fastrand::Rng;

use crate::broker::Layout;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Kill,
    Freeze,
    Terminate,
    DatabaseCrash,
    Failover,
    ReadOnly(Sessions),
    BrokerKill,
    BrokerWipe,
    NodeLoss,
    RollingRestart,
    Cut(Link),
    Stall(Link),
    LoseReplies(Link),
}

/// The server that an instance loses touch with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Database,
    Broker,
}

/// Which sessions a read-only spell reaches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sessions {
    All,
    New,
}

/// One fault in this many is a failover, so that chance does not decide how many a run has.
const FAULTS_PER_FAILOVER: usize = 15;

/// Every kind, with its name and its relative frequency among the faults that are left to chance.
const KINDS: [(Kind, &str, usize); 17] = [
    (Kind::Kill, "SIGKILL", 6),
    (Kind::Freeze, "SIGSTOP past the lease", 3),
    (Kind::Terminate, "SIGTERM", 2),
    (Kind::DatabaseCrash, "PostgreSQL crash", 1),
    (Kind::Failover, "failover to a standby that lags", 0),
    (Kind::ReadOnly(Sessions::All), "read-only by reload", 1),
    (Kind::ReadOnly(Sessions::New), "read-only for new sessions", 1),
    (Kind::BrokerKill, "broker kill", 1),
    (Kind::BrokerWipe, "broker wipe", 1),
    (Kind::Cut(Link::Database), "cut from the database", 1),
    (Kind::Cut(Link::Broker), "cut from the broker", 1),
    (Kind::Stall(Link::Database), "stall to the database", 1),
    (Kind::Stall(Link::Broker), "stall to the broker", 1),
    (Kind::LoseReplies(Link::Database), "database replies lost", 1),
    (Kind::LoseReplies(Link::Broker), "broker replies lost", 1),
    (Kind::NodeLoss, "loss of a node", 3),
    (Kind::RollingRestart, "rolling restart", 2),
];

/// The kinds that a run on this broker has.
///
/// An instance leaves its proxy behind once it moves to another node, so links to a cluster are not disturbed.
pub fn kinds(layout: Layout) -> Vec<(Kind, &'static str, usize)> {
    let applies = |(kind, ..): &(Kind, _, _)| match kind {
        Kind::NodeLoss | Kind::RollingRestart => layout == Layout::Cluster,
        Kind::Cut(Link::Broker) | Kind::Stall(Link::Broker) | Kind::LoseReplies(Link::Broker) => {
            layout == Layout::Single
        }
        _ => true,
    };
    KINDS.into_iter().filter(applies).collect()
}

impl Kind {
    pub fn name(self) -> &'static str {
        KINDS.iter().find(|(kind, ..)| *kind == self).map_or("", |(_, name, _)| name)
    }
}

#[derive(Debug)]
pub struct Fault {
    pub kind: Kind,
    /// Picks one of the possible victims.
    pub victim: u16,
    /// Since the fault before it began.
    pub after: Duration,
    pub lasts: Duration,
}

/// A schedule that is long enough has every kind.
pub fn draw(seed: u64, count: usize, layout: Layout) -> Vec<Fault> {
    let (mut rng, all) = (Rng::with_seed(seed), kinds(layout));
    let urn: Vec<_> = all.iter().flat_map(|&(kind, _, weight)| vec![kind; weight]).collect();
    let mut kinds: Vec<_> = all.iter().map(|&(kind, ..)| kind).take(count).collect();
    kinds.extend(vec![Kind::Failover; (count / FAULTS_PER_FAILOVER).saturating_sub(1)]);
    kinds.resize_with(count, || urn[usize::from(rng.u16(..)) % urn.len()]);
    rng.shuffle(&mut kinds);
    let fault = |kind| Fault {
        kind,
        victim: rng.u16(..),
        after: Duration::from_millis(rng.u64(100..1200)),
        lasts: Duration::from_millis(rng.u64(100..1000)),
    };
    kinds.into_iter().map(fault).collect()
}
