//! Setting, ending and listing pauses and limits.

use postack_model::{Error, ErrorKind, Limit, Participant, Rate, Result, Scope, Side, Timestamp};
use serde::Serialize;

use crate::{
    Store,
    link::{Pool, is_contention, step_aside},
    rows::{Columns, read_all, read_first},
    sql::{Params, big},
};

/// A pause that is in force.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Paused {
    /// In the outbox it stops publishing, and in the inbox handling.
    pub side: Side,
    /// The peer that it is narrowed to.
    pub peer: Option<Participant>,
    /// The type that it is narrowed to.
    #[serde(rename = "type")]
    pub message_type: Option<String>,
    /// When it began.
    pub since: Timestamp,
}

/// A limit that is in force.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Limited {
    /// The producer that it is narrowed to.
    pub peer: Option<Participant>,
    /// The type that it is narrowed to.
    #[serde(rename = "type")]
    pub message_type: Option<String>,
    /// How many postings may be handled at once.
    pub at_once: Option<u32>,
    /// How fast attempts may begin.
    pub rate: Option<Rate>,
    /// When it was last changed.
    pub since: Timestamp,
}

/// How many pauses a participant can have, and how many limits.
pub const MAX_RULES: usize = 10_000;

/// This tells the instances to read the rules again, and makes changes wait for each other. The number is random, so
/// that it differs from the one that an instance knows even after a restore.
const BEGIN_CHANGE: &str = "UPDATE {schema}.participant SET rules_version = $1 WHERE one";

const PAUSE: &str = "
    INSERT INTO {schema}.pauses (side, scope, peer, message_type)
    SELECT side, $1 || ' ' || $2, $1, $2 FROM unnest($3) AS u (side) ON CONFLICT DO NOTHING RETURNING side";

const RESUME: &str = "
    DELETE FROM {schema}.pauses WHERE $1 IN ('', peer) AND $2 IN ('', message_type) AND side = ANY ($3) RETURNING side";

/// What was spent under the old rate is waited for no longer than the new one asks.
const SET_LIMIT: &str = "
    INSERT INTO {schema}.limits AS l (scope, peer, message_type, at_once, rate, spacing)
    VALUES ($1 || ' ' || $2, $1, $2, $3, $4, coalesce($5::FLOAT8 / $6::FLOAT8, 0))
    ON CONFLICT (scope) DO UPDATE SET at_once = excluded.at_once, rate = excluded.rate, spacing = excluded.spacing,
        next_at = least(l.next_at, now() + excluded.spacing * INTERVAL '1 second'), since = now()
    WHERE l.at_once IS DISTINCT FROM excluded.at_once OR l.rate IS DISTINCT FROM excluded.rate RETURNING scope";

const CLEAR_LIMIT: &str = "DELETE FROM {schema}.limits WHERE scope = $1 || ' ' || $2 RETURNING scope";

impl Store {
    /// Pauses `scope` on each of its sides, and returns on how many that is new.
    pub async fn pause(&self, scope: &Scope) -> Result<u64> {
        let (side, peer, message_type) = scope.checked()?;
        self.change_rules("pauses", PAUSE, &[&peer, &message_type, &sides(side)]).await
    }

    /// Ends the pauses that lie within `scope`, and returns how many.
    pub async fn resume(&self, scope: &Scope) -> Result<u64> {
        let (side, peer, message_type) = scope.checked()?;
        self.change_rules("pauses", RESUME, &[&peer, &message_type, &sides(side)]).await
    }

    /// The pauses that hold back any posting of `scope`.
    pub async fn pauses(&self, scope: &Scope) -> Result<Vec<Paused>> {
        let (side, peer, message_type) = scope.checked()?;
        let sql = "SELECT side, peer, message_type, since FROM {schema}.pauses
            WHERE ($1 = '' OR peer IN ('', $1)) AND ($2 = '' OR message_type IN ('', $2)) AND side = ANY ($3)
            ORDER BY side DESC, scope";
        let rows = self.run_slow(Side::Inbox, "list the pauses", sql, &[&peer, &message_type, &sides(side)]).await?;
        read_all(&rows, |row| {
            let (side, (peer, message_type)) = (row.parse()?, narrowing(row)?);
            Ok(Paused { side, peer, message_type, since: row.time()? })
        })
    }

    /// Sets the limit of `scope`, in place of the one that it has.
    pub async fn set_limit(&self, scope: &Scope, limit: Limit) -> Result<()> {
        let ((peer, message_type), (at_once, rate)) = (in_inbox(scope)?, limit.checked()?);
        let (seconds, count) = (rate.map(|it| big(it.period().as_secs())), rate.map(|it| big(it.count())));
        let params: Params =
            &[&peer, &message_type, &at_once.map(big), &rate.map(|it| it.to_string()), &seconds, &count];
        self.change_rules("limits", SET_LIMIT, params).await.map(drop)
    }

    /// Removes the limit of exactly `scope`, and returns whether there was one.
    pub async fn clear_limit(&self, scope: &Scope) -> Result<bool> {
        let (peer, message_type) = in_inbox(scope)?;
        Ok(self.change_rules("limits", CLEAR_LIMIT, &[&peer, &message_type]).await? > 0)
    }

    /// The limits that hold for any posting of `scope`.
    pub async fn limits(&self, scope: &Scope) -> Result<Vec<Limited>> {
        let (peer, message_type) = in_inbox(scope)?;
        let sql = "SELECT peer, message_type, at_once, rate, since FROM {schema}.limits
            WHERE ($1 = '' OR peer IN ('', $1)) AND ($2 = '' OR message_type IN ('', $2)) ORDER BY scope";
        read_all(&self.run_slow(Side::Inbox, "list the limits", sql, &[&peer, &message_type]).await?, |row| {
            let ((peer, message_type), at_once) = (narrowing(row)?, Some(row.count()?).filter(|&count| count > 0));
            let rate = row.get::<Option<&str>>()?.map(str::parse).transpose()?;
            Ok(Limited { peer, message_type, at_once, rate, since: row.time()? })
        })
    }

    /// Runs `change` on `table`, again if it loses a race, and returns how many rows it changed.
    async fn change_rules(&self, table: &str, change: &str, params: Params<'_>) -> Result<u64> {
        let mut races = 0;
        loop {
            match self.change_rules_once(table, change, params).await {
                Err(error) if is_contention(&error) && races < Pool::RACES => races += 1,
                outcome => return outcome,
            }
            step_aside(races).await;
        }
    }

    async fn change_rules_once(&self, table: &str, change: &str, params: Params<'_>) -> Result<u64> {
        let (to, mut session) = (format!("change the {table}"), self.0.slow.session().await?);
        let tx = session.begin().await?;
        let run = async |sql: &str, params: Params<'_>| tx.query(&to, &self.0.words.name(sql), params).await;
        // An operator's connection has the database's own default, and this must wait for other writers, not fail.
        run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", &[]).await?;
        run(BEGIN_CHANGE, &[&fastrand::i64(1..)]).await?;
        let changed = run(change, params).await?.len();
        let count = run(&format!("SELECT count(*) FROM {{schema}}.{table}"), &[]).await?;
        if read_first(&count, |row| row.count())? > Some(MAX_RULES) {
            let text = format!("there can be at most {MAX_RULES} {table}: remove some, or use a wider one");
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        tx.commit(&to).await?;
        session.keep();
        self.0.rules.expire();
        Ok(changed as u64)
    }
}

fn sides(only: Option<Side>) -> Vec<&'static str> {
    [Side::Outbox, Side::Inbox].into_iter().filter(|&side| only.is_none_or(|it| it == side)).map(Side::as_str).collect()
}

fn in_inbox(scope: &Scope) -> Result<(&str, &str)> {
    match scope.checked()? {
        (Some(Side::Outbox), ..) => Err(Error::new(ErrorKind::Invalid, "limits are for handling: the outbox has none")),
        (_, peer, message_type) => Ok((peer, message_type)),
    }
}

/// `peer, message_type`.
fn narrowing(row: &mut Columns) -> Result<(Option<Participant>, Option<String>)> {
    let mut named = || row.get::<&str>().map(|name| Some(name).filter(|name| !name.is_empty()));
    Ok((named()?.map(str::parse).transpose()?, named()?.map(Into::into)))
}
