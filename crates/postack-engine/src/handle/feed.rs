//! Claims from the table: retries, the work of dead instances, what found no room on arrival, and what has expired.

use std::sync::Arc;

use postack_model::{Result, Side};
use postack_store::queue::Step;

use super::Desk;
use crate::{
    Loop, Round, Wake,
    claimer::{Claimer, Haul},
};

pub(super) fn start(desk: &Arc<Desk>) {
    let context = &desk.context;
    if !desk.routes.is_empty() {
        context.intake.run(Feed(desk.clone(), Claimer::default()), &desk.due, context.slow_poll_interval());
    }
    if context.side == Side::Inbox {
        context.intake.run(Expiry(desk.clone()), &Wake::default(), context.slow_poll_interval());
    }
}

struct Feed(Arc<Desk>, Claimer);

impl Loop for Feed {
    const NAME: &'static str = "feed";

    async fn ready(&mut self) -> Result<()> {
        if self.0.room() == 0 {
            self.0.set_table_first(true);
            self.0.until(|| self.0.room() > 0).await;
        }
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let (desk, context) = (&self.0, &self.0.context);
        let haul = self.1.claim(context, Step::Handle, desk.room().clamp(1, context.claim_size())).await;
        desk.set_table_first(haul.as_ref().is_ok_and(|haul| haul.full));
        let Haul { lease, began, mut rows, full } = haul?;
        let round = Round::after(rows.len(), full);
        if let Some(now) = rows.first().map(|row| row.now) {
            rows.sort_by_key(|row| row.was_due);
            desk.add(lease, (began, now), rows.into_iter().map(|row| (row.posting, row.verdict, row.tries)).collect());
        }
        Ok(round)
    }
}

/// Keeps deadlines without waiting for a worker: they may all be busy, or in another language, or away.
struct Expiry(Arc<Desk>);

impl Loop for Expiry {
    const NAME: &'static str = "expiry";

    async fn round(&mut self) -> Result<Round> {
        let desk = &self.0;
        let Haul { lease, began, rows, full } =
            Claimer::default().claim(&desk.context, Step::Expire, desk.context.claim_size()).await?;
        let round = Round::after(rows.len(), full);
        if let Some(now) = rows.first().map(|row| row.now) {
            for job in
                desk.jobs_of(lease, (began, now), rows.into_iter().map(|row| (row.posting, None, row.tries)).collect())
            {
                if let Some(job) = desk.end_if_over(job).await {
                    desk.release(vec![job], false).await;
                }
            }
        }
        Ok(round)
    }
}
