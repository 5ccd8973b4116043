//! What a consumer remembers of its producers' checks.

use std::time::{Duration, SystemTime};

use postack_model::{Participant, Result, Side, Timestamp, agreement::Mark};

use crate::{
    Store,
    rows::{read_all, read_first},
    sql::{Params, big, micros},
    store::Statement,
};

static GREET: Statement = Statement {
    to: "note a producer",
    sql: "INSERT INTO {schema}.producers (peer, asked_at) VALUES ($1, now()) ON CONFLICT (peer) DO NOTHING",
};

/// A producer learns a stamp only from our reply, and shows it only if it has completed that check. A question that is
/// repeated or late puts a stamp here that it does not know, and then it merely looks further back.
static MARK: Statement = Statement {
    to: "note a producer's check",
    sql: "INSERT INTO {schema}.producers AS p (peer, stamp, begun_until, asked_at) VALUES ($1, $3, $4, now())
          ON CONFLICT (peer) DO UPDATE SET stamp = $3, begun_until = $4, asked_at = now(),
              checked_until = CASE WHEN p.stamp = $2 THEN p.begun_until ELSE p.checked_until END
          RETURNING p.checked_until",
};

static TAKE_SILENT: Statement = Statement {
    to: "look for producers that no longer check",
    sql: "UPDATE {schema}.producers SET asked_at = NULL WHERE peer > '' AND asked_at < now() - $1 * {micros} RETURNING peer",
};

impl Store {
    /// Notes that the producer `peer` knows of checks.
    pub async fn greet_producer(&self, peer: &Participant) -> Result<()> {
        self.run(Side::Inbox, &GREET, &[&peer.as_str()]).await.map(drop)
    }

    /// Notes that `peer` begins a check up to `until`, and has completed the one with the stamp `completed`.
    pub async fn mark(&self, peer: &Participant, completed: Option<u32>, until: Timestamp) -> Result<Mark> {
        let stamp = fastrand::u32(1..);
        let params: Params = &[&peer.as_str(), &completed.map(big), &big(stamp), &SystemTime::from(until)];
        let checked_until = read_first(&self.run(Side::Inbox, &MARK, params).await?, |row| row.maybe_time())?.flatten();
        Ok(Mark { stamp, checked_until })
    }

    /// The producers that have begun no check for `silence`. Each is returned once, until it begins another.
    pub async fn take_silent_producers(&self, silence: Duration) -> Result<Vec<Participant>> {
        read_all(&self.run(Side::Inbox, &TAKE_SILENT, &[&micros(silence)]).await?, |row| row.parse())
    }
}
