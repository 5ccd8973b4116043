//! Finding the lanes in which something is due, and claiming a share of each.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use postack_model::{
    Lane, Result, Rules, Side, Timestamp,
    decide::{Room, Rooms, Share, spent},
};

use super::{
    Claim, Claimed, Queue, Step,
    claim::{CLAIM_POSTINGS, CLAIM_TO_HANDLE},
};
use crate::{
    Tx,
    rows::read_all,
    sql::{Dialect, Params, big, column},
    store::Statement,
};

/// What a look at the lanes has found.
#[derive(Debug, Default)]
pub struct Look {
    /// Lanes, each with the time at which its first row is due.
    pub heads: Vec<(Lane, Timestamp)>,
    /// The database's time.
    pub now: Option<Timestamp>,
}

/// The two looks at one step's lanes. Each also returns a row with no lane, so that it always tells the time.
struct Looks {
    /// It leaps through the index from one lane's first row to the next one's.
    all: Statement,
    recent: Statement,
}

macro_rules! looks {
    ($step:literal, $free:literal) => {
        Looks {
            all: Statement {
                to: "look at the lanes",
                sql: concat!(
                    "WITH RECURSIVE heads (lane, due_at) AS (
                        SELECT $1 COLLATE \"C\", NULL::TIMESTAMPTZ
                        UNION ALL
                        SELECT n.lane, n.due_at FROM heads AS h, LATERAL (
                            SELECT {lane_of} AS lane, m.due_at FROM {box} AS m
                            WHERE m.step = '",
                    $step,
                    "' AND {in_lanes} AND {lane_of} > h.lane",
                    $free,
                    "
                            ORDER BY 1, 2 LIMIT 1
                        ) AS n
                    )
                    SELECT lane, due_at, now() FROM heads LIMIT $2"
                ),
            },
            recent: Statement {
                to: "look at the lanes",
                sql: concat!(
                    "SELECT '', NULL::TIMESTAMPTZ, now()
                    UNION ALL
                    SELECT lane, min(due_at), now() FROM (
                        SELECT {lane_of} AS lane, m.due_at FROM {box} AS m
                        WHERE m.step = '",
                    $step,
                    "' AND m.lane = '' AND m.due_at BETWEEN $1 AND now()
                        ORDER BY m.due_at DESC LIMIT $2
                    ) AS recent GROUP BY lane"
                ),
            },
        }
    };
}

static TO_PUBLISH: Looks = looks!("PUBLISH", "");
static TO_HANDLE: Looks = looks!("HANDLE", " AND (m.due_at > now() OR {not_renewed})");

static LOCK_LIMITS: Statement = Statement {
    to: "claim under a limit",
    sql: "SELECT scope FROM {schema}.limits WHERE scope = ANY ($1) FOR UPDATE SKIP LOCKED",
};

/// This is a statement of its own, so that it sees the claim of whoever had the lock before.
static ROOMS: Statement = Statement {
    to: "claim under a limit",
    sql: "SELECT scope, places, starts, open_at, statement_timestamp() FROM {schema}.limit_room WHERE scope = ANY ($1)",
};

/// The SQL function `pick` does the same. A limit without a rate is written too: a worker whose snapshot is older than
/// this claim must fail to lock it.
static SPEND: Statement = Statement {
    to: "claim under a limit",
    sql: "UPDATE {schema}.limits AS l SET next_at = r.open_at + u.starts::FLOAT8 * l.spacing * INTERVAL '1 second'
          FROM unnest($1, $2) AS u (scope, starts), {schema}.limit_room AS r
          WHERE l.scope = ANY (ARRAY[u.scope]) AND r.scope = ANY (ARRAY[u.scope])",
};

impl Queue {
    /// How many lanes, or recent rows, one look reads.
    pub const LOOKED_AT_ONCE: usize = 20_000;

    /// Whether claims for `step` go by lane. A consumer's results do not: they come no faster than its handlers end.
    pub fn has_lanes(&self, step: Step<'_>) -> bool {
        matches!((step, self.side), (Step::Publish, Side::Outbox) | (Step::Handle | Step::HandleUnsuspected, _))
    }

    /// The pauses and limits on `step`, if it can have any. They are for postings, not for results.
    pub async fn rules(&self, step: Step<'_>) -> Result<Option<Arc<Rules>>> {
        let publishes = matches!(step, Step::Publish | Step::PublishTo(_));
        if publishes == (self.side == Side::Outbox) { self.store.rules(self.side).await.map(Some) } else { Ok(None) }
    }

    /// The lanes whose names come after `after`, in order.
    pub async fn look_at_lanes(&self, step: Step<'_>, after: &str) -> Result<Look> {
        self.look(&looks_for(step).all, &[&after, &big(Self::LOOKED_AT_ONCE + 1)]).await
    }

    /// The lanes of the rows that have become due since `since`.
    pub async fn look_at_recent(&self, step: Step<'_>, since: Timestamp) -> Result<Look> {
        self.look(&looks_for(step).recent, &[&SystemTime::from(since), &big(Self::LOOKED_AT_ONCE)]).await
    }

    /// Claims the oldest of each lane, up to its share.
    pub async fn claim_shares(&self, claim: Claim<'_>, shares: &[Share]) -> Result<Vec<Claimed>> {
        self.claim_shares_in(None, claim, shares).await
    }

    /// Locks the limits of `scopes`, has `deal` share out their room, and claims that.
    pub async fn claim_within(
        &self,
        claim: Claim<'_>,
        scopes: Vec<&str>,
        deal: impl FnOnce(&Rooms) -> Vec<Share>,
    ) -> Result<(Rooms, Vec<Share>, Vec<Claimed>)> {
        let (store, mut session) = (&self.store, self.store.0.own.session().await?);
        let tx = session.begin().await?;
        let locked = store.run_in(&tx, self.side, &LOCK_LIMITS, &[&scopes]).await?;
        let locked = HashSet::<String>::from_iter(read_all(&locked, |row| row.get())?);
        let rooms = Rooms::from_iter(read_all(&store.run_in(&tx, self.side, &ROOMS, &[&scopes]).await?, |row| {
            let (scope, places, starts) = (row.get()?, row.count()?, row.count()?);
            let next_start: Duration = row.time()?.since(row.time()?);
            let room = if locked.contains(&scope) { Room { places, starts, next_start } } else { Room::BUSY };
            Ok((scope, room))
        })?);
        let shares = deal(&rooms);
        let rows = self.claim_shares_in(Some(&tx), claim, &shares).await?;
        let lanes = column(&rows, Claimed::lane);
        let (scopes, starts): (Vec<_>, Vec<_>) =
            spent(&rooms, lanes.iter()).into_iter().map(|(scope, starts)| (scope, big(starts))).unzip();
        if !scopes.is_empty() {
            store.run_in(&tx, self.side, &SPEND, &[&scopes, &starts]).await?;
        }
        tx.commit(SPEND.to).await?;
        session.keep();
        Ok((rooms, shares, rows))
    }

    async fn claim_shares_in(
        &self,
        tx: Option<&Tx<'_>>,
        mut claim: Claim<'_>,
        shares: &[Share],
    ) -> Result<Vec<Claimed>> {
        let claims = if claim.step == Step::Publish { &CLAIM_POSTINGS } else { &CLAIM_TO_HANDLE };
        // CockroachDB documents no LIMIT that differs from row to row.
        if shares.len() > 1 && self.store.0.words.dialect == Dialect::Postgres {
            let (rows, lanes) = (column(shares, |it| big(it.rows)), column(shares, |it| it.lane.as_str()));
            let from = column(shares, |share| SystemTime::from(share.from));
            return self.run_claim(tx, &claims.in_lanes, claim, [&rows, &lanes, &from]).await;
        }
        let mut claimed = Vec::new();
        for Share { lane, rows, from, .. } in shares {
            let (rows, lane, from) = (big(*rows), lane.as_str(), SystemTime::from(*from));
            let more = match self.run_claim(tx, &claims.in_lane, claim, [&rows, &lane, &from]).await {
                // What is under our lease already must not be dropped. The next claim meets the error again.
                Err(_) if tx.is_none() && !claimed.is_empty() => break,
                more => more?,
            };
            claim.bytes = claim.bytes.saturating_sub(more.iter().map(Claimed::size).sum());
            claimed.extend(more);
            if claim.bytes == 0 {
                break;
            }
        }
        Ok(claimed)
    }

    async fn look(&self, statement: &'static Statement, params: Params<'_>) -> Result<Look> {
        let mut look = Look::default();
        read_all(&self.run(statement, params).await?, |row| {
            let (lane, due_at) = (row.get()?, row.maybe_time()?);
            look.heads.extend(due_at.map(|due_at| (Lane::from_stored(lane), due_at)));
            look.now = row.maybe_time()?;
            Ok(())
        })?;
        Ok(look)
    }
}

fn looks_for(step: Step<'_>) -> &'static Looks {
    if step == Step::Publish { &TO_PUBLISH } else { &TO_HANDLE }
}
