//! Notices that nobody reads for a consumer, so that a posting which waits for it can say so.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use postack_broker::Look;
use postack_model::{Participant, Result};
use postack_store::{Reading, Store};

/// What the looks at each awaited consumer's durable have shown.
#[derive(Default)]
pub(crate) struct Absences(HashMap<Participant, Reader>);

struct Reader {
    deliveries: u64,
    looked_at: Instant,
    /// When it was last seen to pull, or first looked at.
    active_at: Instant,
    /// What the database has been told, if anything.
    noted: Option<Reading>,
}

impl Absences {
    /// A consumer that runs has a pull waiting nearly all the time, or is being delivered to.
    const PATIENCE: Duration = Duration::from_secs(3);
    /// It outlasts a replay, during which a consumer's only posting is not awaited.
    const MEMORY: Duration = Duration::from_secs(10);

    pub(crate) async fn note(&mut self, store: &Store, peer: &Participant, look: &Look) -> Result<()> {
        let Some(deliveries) = look.view.durable.as_ref().map(|durable| durable.deliveries) else { return Ok(()) };
        let now = Instant::now();
        let reader =
            self.0.entry(peer.clone()).or_insert(Reader { deliveries, looked_at: now, active_at: now, noted: None });
        let is_active = std::mem::replace(&mut reader.deliveries, deliveries) != deliveries || look.is_pulled;
        reader.looked_at = now;
        let reading = if is_active {
            reader.active_at = now;
            Reading::Now
        } else if reader.active_at.elapsed() <= Self::PATIENCE {
            return Ok(());
        } else if deliveries > 0 {
            Reading::Earlier
        } else {
            Reading::Never
        };
        if reader.noted != Some(reading) {
            store.note_reading(peer, reading).await?;
            reader.noted = Some(reading);
        }
        Ok(())
    }

    /// Nobody looks at a consumer that is no longer awaited, so what is noted of it would go stale.
    pub(crate) async fn forget_old(&mut self, store: &Store) -> Result<()> {
        let old: Vec<_> = self.0.extract_if(|_, reader| reader.looked_at.elapsed() > Self::MEMORY).collect();
        for (peer, _) in old.iter().filter(|(_, reader)| reader.noted.is_some_and(|noted| noted != Reading::Now)) {
            store.note_reading(peer, Reading::Now).await?;
        }
        Ok(())
    }
}
