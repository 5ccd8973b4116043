//! What happened to a message, by whom, and when.

use serde::{Deserialize, Serialize};

use crate::{Timestamp, limits};

/// One thing that happened to a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AuditEntry {
    /// When, by the clock of the database that noted it.
    pub at: Timestamp,
    /// The participant that noted it.
    pub by: String,
    /// What happened: `recorded`, `published`, `received`, `failed`, `handled`, `settled` and so on.
    pub action: String,
    /// The error, the verdict or the cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// On an `omitted` entry: how many entries it stands for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u32>,
}

const OMITTED: &str = "omitted";

impl AuditEntry {
    fn is_gap(&self) -> bool {
        self.action == OMITTED
    }

    /// How many events this entry accounts for.
    fn weight(&self) -> u32 {
        if self.is_gap() { self.count.unwrap_or(1) } else { 1 }
    }
}

/// One side's audit entries as they are stored: JSON objects, each followed by a comma and a newline.
///
/// In this form SQL appends by concatenation, and an envelope carries the entries without parsing them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Trail(String);

impl Trail {
    /// Wraps what the database holds.
    pub fn from_stored(text: String) -> Self {
        Self(text)
    }

    /// One entry.
    pub fn of(at: Timestamp, by: &str, action: &str, detail: Option<String>) -> Self {
        [AuditEntry { at, by: by.to_owned(), action: action.to_owned(), detail, count: None }].into_iter().collect()
    }

    /// The stored form.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The entries, oldest first.
    pub fn entries(&self) -> impl Iterator<Item = AuditEntry> {
        self.0.split_terminator(",\n").filter_map(|line| serde_json::from_str(line).ok())
    }

    /// This trail and a later or earlier telling of it, as one.
    pub fn merge(&self, other: &Self) -> Self {
        let (ours, theirs): (Vec<_>, Vec<_>) = (self.entries().collect(), other.entries().collect());
        let latest = ours.last().map_or(Timestamp::MIN, |entry| entry.at);
        let unseen = || theirs.iter().filter(|entry| !entry.is_gap() && !ours.contains(entry));
        // An unseen entry from before our latest may be one that our gap counts already.
        let events = weigh(ours.iter().chain(unseen().filter(|entry| entry.at >= latest))).max(weigh(&theirs));

        let mut known: Vec<_> = ours.iter().filter(|entry| !entry.is_gap()).chain(unseen()).cloned().collect();
        known.sort_by_key(|entry| entry.at);
        let head = known.len().min(limits::TRAIL_HEAD);
        if let (missing @ 1.., Some(entry)) = (events.saturating_sub(weigh(&known)), known[..head].last()) {
            known.insert(head, gap(entry, missing));
        }
        known.into_iter().collect()
    }

    /// The entries as the inside of a JSON array.
    pub(crate) fn as_elements(&self) -> &str {
        self.0.strip_suffix(",\n").unwrap_or_default()
    }
}

/// Keeps the first and the latest entries, in bounded memory however many there are. The SQL function
/// `make_room` does the same.
impl FromIterator<AuditEntry> for Trail {
    fn from_iter<I: IntoIterator<Item = AuditEntry>>(entries: I) -> Self {
        let mut kept = Vec::new();
        for entry in entries {
            if kept.len() == limits::TRAIL {
                let count = weigh([&kept.remove(limits::TRAIL_HEAD), &kept[limits::TRAIL_HEAD]]);
                kept[limits::TRAIL_HEAD] = gap(&kept[limits::TRAIL_HEAD - 1], count);
            }
            kept.push(entry);
        }
        let mut text = Vec::with_capacity(96 * kept.len());
        for entry in &kept {
            // Neither a vector nor a struct of strings and numbers can refuse.
            let _ = serde_json::to_writer(&mut text, entry);
            text.extend_from_slice(b",\n");
        }
        Self(String::from_utf8(text).unwrap_or_default())
    }
}

fn weigh<'a>(entries: impl IntoIterator<Item = &'a AuditEntry>) -> u32 {
    entries.into_iter().map(AuditEntry::weight).fold(0, u32::saturating_add)
}

fn gap(after: &AuditEntry, count: u32) -> AuditEntry {
    AuditEntry { at: after.at, by: after.by.clone(), action: OMITTED.into(), detail: None, count: Some(count) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trail(events: std::ops::Range<i64>) -> Trail {
        let entry = |at| AuditEntry {
            at: Timestamp::from_unix_micros(at),
            by: "bank".into(),
            action: "failed".into(),
            detail: None,
            count: None,
        };
        events.map(entry).collect()
    }

    #[test]
    fn a_long_trail_keeps_its_first_and_latest_entries_and_counts_the_rest() {
        let entries: Vec<_> = trail(0..100).entries().collect();
        let times: Vec<_> = entries.iter().filter(|e| !e.is_gap()).map(|e| e.at.unix_micros()).collect();
        assert_eq!(times, (0..8).chain(77..100).collect::<Vec<_>>());
        assert_eq!((entries[8].action.as_str(), entries[8].count), ("omitted", Some(69)));
    }

    #[test]
    fn tellings_merge_to_the_same_trail_in_any_order() {
        for (short, long) in [(0, 3), (2, 5), (5, 5), (20, 40), (40, 100), (100, 100)] {
            assert_eq!(trail(0..short).merge(&trail(0..long)), trail(0..long), "{short} then {long}");
            assert_eq!(trail(0..long).merge(&trail(0..short)), trail(0..long), "{long} then {short}");
        }
    }

    #[test]
    fn a_peer_that_sends_only_its_news_is_counted_in_full() {
        assert_eq!(trail(0..50).merge(&trail(50..60)), trail(0..60));
    }
}
