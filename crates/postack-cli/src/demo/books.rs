//! Holds the shop's books against the bank's.

use std::collections::HashMap;

use anyhow::Result;
use postack::tokio_postgres::Client;
use serde::Serialize;

use crate::output;

#[derive(Default, Serialize)]
pub(super) struct Books {
    posted: u64,
    ok: u64,
    rejected: u64,
    /// Postings that the two sides hold different verdicts or answers for, or that only one of them holds.
    differing_verdicts: u64,
    /// Postings with another number of debits than one if OK, and none if REJECTED.
    wrong_debits: u64,
    /// Orders whose result handler did not run exactly once.
    wrong_answers: u64,
    paid: i64,
    withdrawn: i64,
}

impl Books {
    pub(super) async fn reconcile(shop: &Client, bank: &Client) -> Result<Self> {
        let handled = "SELECT i.id, i.processing, i.result, count(d.posting)
                       FROM postack.inbox AS i LEFT JOIN debits AS d ON d.posting = i.id GROUP BY 1, 2, 3";
        let mut at_bank = HashMap::<String, (String, Option<Vec<u8>>, i64)>::new();
        for row in bank.query(handled, &[]).await? {
            at_bank.insert(row.try_get(0)?, (row.try_get(1)?, row.try_get(2)?, row.try_get(3)?));
        }
        let withdrawn = bank.query_one("SELECT sum(opening - balance)::BIGINT FROM accounts", &[]).await?.try_get(0)?;
        let mut books = Self { withdrawn, ..Self::default() };
        let ordered = "SELECT id, coalesce(p.processing, ''), p.result, o.answers, CASE WHEN o.state = 'paid' THEN o.amount ELSE 0 END
                       FROM orders AS o LEFT JOIN postack.outbox AS p USING (id)";
        for row in shop.query(ordered, &[]).await? {
            let (verdict, answer): (String, Option<Vec<u8>>) = (row.try_get(1)?, row.try_get(2)?);
            let (their_verdict, their_answer, debits) = at_bank.remove(row.try_get::<_, &str>(0)?).unwrap_or_default();
            books.posted += 1;
            books.ok += u64::from(verdict == "OK");
            books.rejected += u64::from(verdict == "REJECTED");
            books.wrong_debits += u64::from(debits != i64::from(verdict == "OK"));
            books.differing_verdicts += u64::from((verdict, answer) != (their_verdict, their_answer));
            books.wrong_answers += u64::from(row.try_get::<_, i64>(3)? != 1);
            books.paid += row.try_get::<_, i64>(4)?;
        }
        books.differing_verdicts += at_bank.len() as u64;
        Ok(books)
    }

    pub(super) fn balance(&self) -> bool {
        self.checks().iter().all(|(holds, ..)| *holds)
    }

    pub(super) fn print(&self) -> Result<()> {
        let rows = self
            .checks()
            .map(|(holds, what, figures)| [if holds { "ok" } else { "FAILED" }.into(), what.into(), figures]);
        Ok(output::table(rows)?)
    }

    fn checks(&self) -> [(bool, &'static str, String); 5] {
        let Self { posted, ok, rejected, differing_verdicts, wrong_debits, wrong_answers, paid, withdrawn } = *self;
        [
            (posted == ok + rejected, "posted = settled", format!("{posted} posted, {ok} OK, {rejected} REJECTED")),
            (wrong_debits == 0, "every debit exactly once", format!("{wrong_debits} missing or doubled")),
            (differing_verdicts == 0, "verdicts equal", format!("{differing_verdicts} differ")),
            (wrong_answers == 0, "every result handled once", format!("{wrong_answers} missing or doubled")),
            (paid == withdrawn, "money adds up", format!("{paid} paid to the shop, {withdrawn} withdrawn at the bank")),
        ]
    }
}
