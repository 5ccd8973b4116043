//! Consistency issues: kept whole until a person resolves them.

use postack_model::{NewIssue, Result, Side, Timestamp, limits, text::one_line};
use serde::Serialize;

use crate::{
    Store,
    rows::{Columns, read_all, read_first},
    sql::{Params, big, column},
    store::Statement,
};

/// Something that arrived and cannot be right.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Issue {
    /// Its number.
    pub id: u64,
    /// When it was raised.
    pub at: Timestamp,
    /// What is wrong: `malformed`, `unknown_posting`, `verdict_conflict` and so on.
    pub kind: String,
    /// The broker subject that it came on.
    pub subject: String,
    /// What is wrong, for a person.
    pub detail: String,
    /// The offending bytes. A list leaves them out.
    #[serde(flatten, serialize_with = "crate::operator::json::body")]
    pub body: Vec<u8>,
    /// When a person resolved it.
    pub resolved_at: Option<Timestamp>,
    /// What they noted.
    pub resolution: Option<String>,
}

/// Which issues to list.
#[derive(Clone, Debug)]
#[must_use]
pub struct IssueFilter {
    resolved_too: bool,
    before: u64,
}

impl IssueFilter {
    /// Those that nobody has resolved.
    pub fn open() -> Self {
        Self { resolved_too: false, ..Self::all() }
    }

    /// Resolved ones too.
    pub fn all() -> Self {
        Self { resolved_too: true, before: u64::MAX }
    }

    /// Only those with a lower number: the next page, after the issue that has this one.
    pub fn before(self, id: u64) -> Self {
        Self { before: id, ..self }
    }
}

static RAISE: Statement = Statement {
    to: "store an issue",
    sql: "INSERT INTO {schema}.raised (id, kind, subject, detail, body)
          SELECT nextval('{schema}.counter'), u.* FROM unnest($1, $2, $3, $4) AS u (kind, subject, detail, body)",
};

/// `$5` says whether one that has been resolved counts too.
static RAISE_ONCE: Statement = Statement {
    to: "store an issue",
    sql: "INSERT INTO {schema}.raised (id, kind, subject, detail, body)
          SELECT nextval('{schema}.counter'), u.* FROM unnest($1, $2, $3, $4) AS u (kind, subject, detail, body)
          WHERE u.detail NOT IN (SELECT r.detail FROM {schema}.raised AS r WHERE r.id > 0 AND ($5 OR r.resolved_at IS NULL))
          RETURNING id",
};

impl Store {
    /// Stores issues.
    pub async fn raise(&self, issues: &[NewIssue]) -> Result<()> {
        self.insert_issues(&RAISE, issues, None).await.map(drop)
    }

    /// Stores those of `issues` whose words no open issue has, nor with `ever` a resolved one. Returns how many.
    pub async fn raise_once(&self, issues: &[NewIssue], ever: bool) -> Result<usize> {
        self.insert_issues(&RAISE_ONCE, issues, Some(ever)).await
    }

    async fn insert_issues(
        &self,
        statement: &'static Statement,
        issues: &[NewIssue],
        ever: Option<bool>,
    ) -> Result<usize> {
        let params: Params = &[
            &column(issues, |issue| issue.kind.as_str()),
            &column(issues, |issue| issue.subject.as_str()),
            &column(issues, |issue| issue.detail.as_str()),
            &column(issues, |issue| issue.body.as_slice()),
            &ever,
        ];
        Ok(self.run(Side::Outbox, statement, &params[..4 + usize::from(ever.is_some())]).await?.len())
    }

    /// Issues without their bodies, newest first.
    pub async fn issues(&self, filter: &IssueFilter, limit: usize) -> Result<Vec<Issue>> {
        let sql = "SELECT id, at, kind, subject, detail, ''::BYTEA, resolved_at, resolution FROM {schema}.raised
                   WHERE ($1 OR resolved_at IS NULL) AND id < $2 ORDER BY id DESC LIMIT $3";
        let params: Params = &[&filter.resolved_too, &big(filter.before), &big(limit)];
        read_all(&self.run_slow(Side::Outbox, "list the issues", sql, params).await?, read)
    }

    /// One issue, whole.
    pub async fn issue(&self, id: u64) -> Result<Option<Issue>> {
        let sql =
            "SELECT id, at, kind, subject, detail, body, resolved_at, resolution FROM {schema}.raised WHERE id = $1";
        read_first(&self.run_slow(Side::Outbox, "read the issue", sql, &[&big(id)]).await?, read)
    }

    /// Removes the issues that were resolved more than `age` ago, a batch at a time, and returns how many.
    pub async fn prune_issues(&self, age: std::time::Duration) -> Result<u64> {
        let sql = "DELETE FROM {schema}.raised WHERE id IN (
                       SELECT id FROM {schema}.raised WHERE resolved_at <= now() - $1 * {micros} ORDER BY resolved_at LIMIT 500
                   ) RETURNING id";
        let mut count = 0;
        while let removed @ 1.. =
            self.run_slow(Side::Outbox, "prune the issues", sql, &[&crate::sql::micros(age)]).await?.len()
        {
            count += removed as u64;
        }
        Ok(count)
    }

    /// Resolves the open issue `id`, or all of them, and returns how many.
    pub async fn resolve(&self, id: Option<u64>, note: &str) -> Result<u64> {
        let sql = "WITH done AS (
                       UPDATE {schema}.raised SET resolved_at = now(), resolution = $2
                       WHERE resolved_at IS NULL AND ($1 IS NULL OR id = $1) RETURNING id
                   ) SELECT count(*) FROM done";
        let params: Params = &[&id.map(big), &one_line(note, limits::DETAIL)];
        let rows = self.run_slow(Side::Outbox, "resolve the issue", sql, params).await?;
        Ok(read_first(&rows, |row| row.count())?.unwrap_or(0))
    }
}

fn read(row: &mut Columns) -> Result<Issue> {
    Ok(Issue {
        id: row.count()?,
        at: row.time()?,
        kind: row.get()?,
        subject: row.get()?,
        detail: row.get()?,
        body: row.get()?,
        resolved_at: row.maybe_time()?,
        resolution: row.get()?,
    })
}
