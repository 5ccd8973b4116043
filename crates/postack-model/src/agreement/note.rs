//! What the two sides say to each other.
//!
//! A note travels in a header, and a message that exists only for its note has the body `[]`. A reader that knows nothing
//! of notes finds a frame with no envelopes there, and acks it.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::{MessageId, Timestamp};

/// The value of the header [`Note::HEADER`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// The sender knows of notes.
    Hello,
    /// A consumer has not been asked for a while. Its producer may have forgotten it.
    Reminder,
    /// A producer's question, under a number of its choice.
    Question(u32, Ask),
    /// The consumer's answer to the question with that number.
    Reply(u32, Answer),
}

/// What a producer asks about its own postings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ask {
    /// A check up to `until` begins. The last one that was completed had this `stamp`.
    Mark {
        /// None if there was none.
        stamp: Option<u32>,
        /// By the producer's clock.
        until: Timestamp,
    },
    /// The sum of each slice.
    Sums(Vec<Slice>),
    /// The sums of the 16 parts of each slice.
    Parts(Vec<Slice>),
    /// The postings in the slices, by time and id, from after the given one.
    List(Vec<Slice>, Option<(Timestamp, MessageId)>),
    /// The postings with these ids, by id, whether settled or not.
    Find(Vec<MessageId>),
}

/// What a consumer answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// To `Mark`.
    Mark(Mark),
    /// To `Sums` and `Parts`. Those of empty slices are left out.
    Sums(Vec<Sum>),
    /// To `List` and `Find`: the first so many, and whether there may be more.
    Entries(Vec<Entry>, bool),
}

/// What the consumer's database remembers of checks. A database that loses commits loses its latest marks with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// Names the check that begins.
    pub stamp: u32,
    /// How far the latest check went that it knows to have been completed.
    pub checked_until: Option<Timestamp>,
}

/// The settled postings that were posted in a stretch of time, and whose hash begins with some digits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "SliceWire", into = "SliceWire")]
pub struct Slice {
    /// The first `inception_datum` in it.
    pub from: Timestamp,
    /// The first that is not.
    pub to: Timestamp,
    /// Hex digits.
    pub prefix: String,
    /// A sum covers no more than this many postings of the stretch.
    pub most: u32,
}

/// The fingerprint of a slice, or of a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "SumWire", into = "SumWire")]
pub struct Sum {
    /// The slice's place in the question. For a part: 16 times that, plus the part's digit.
    pub place: u32,
    /// How many postings it has.
    pub count: u64,
    /// Over their ids, contents and verdicts.
    pub verdicts: u64,
    /// Over their answers. None if any was pruned.
    pub answers: Option<u64>,
}

/// What one side holds of a posting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "EntryWire", into = "EntryWire")]
pub struct Entry {
    /// Its id.
    pub id: MessageId,
    /// When it was first posted.
    pub inception_datum: Timestamp,
    /// The digest of its content.
    pub digest: String,
    /// `OK`, `REJECTED`, `PENDING` or `DEFERRED`.
    pub state: String,
    /// Why postack itself rejected it.
    pub reason: Option<String>,
    /// The hash of its answer, if that is kept.
    pub answer: Option<u64>,
}

impl Note {
    /// The name of the header.
    pub const HEADER: &str = "Postack-Note";
    /// The most bytes of JSON in a note. JetStream takes 64 KiB of headers.
    pub const MOST_BYTES: usize = 32 << 10;
    /// What a note needs besides its slices, sums, ids or entries: a list's place is the largest part.
    const OVERHEAD: usize = 512;

    /// The header's value: JSON, as base64. Plain JSON could hold an id that the broker takes for a header of its own.
    pub fn write(&self) -> String {
        // Neither a vector nor a struct of strings and numbers can refuse.
        BASE64_STANDARD.encode(serde_json::to_vec(self).unwrap_or_default())
    }

    /// A note that cannot be read may be of a later version. It still shows that its sender knows of notes.
    pub fn read(header: &str) -> Self {
        let json = BASE64_STANDARD.decode(header).ok().filter(|json| json.len() <= 2 * Self::MOST_BYTES);
        json.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or(Self::Hello)
    }

    /// The bytes of JSON that the items of a note may have, on a broker that takes messages of `size` bytes.
    pub fn room(size: Option<usize>) -> usize {
        (size.unwrap_or(usize::MAX).saturating_sub(128) / 4 * 3).min(Self::MOST_BYTES).saturating_sub(Self::OVERHEAD)
    }

    /// How many of the first `items` fit into `room`. It is never less than one, unless there is none.
    pub fn fitting(items: &[impl Serialize], room: usize) -> usize {
        let mut used = 0;
        let fits = |item: &&_| {
            used += serde_json::to_vec(item).map_or(0, |json| json.len()) + 1;
            used <= room
        };
        items.iter().take_while(fits).count().max(1).min(items.len())
    }
}

impl Slice {
    /// No slice is longer as JSON, and no sum.
    pub const BYTES: usize = 72;
    /// How many parts a slice has.
    pub const PARTS: usize = 16;

    /// The part with this digit.
    pub fn part(&self, digit: usize) -> Self {
        Self { prefix: format!("{}{digit:x}", self.prefix), ..self.clone() }
    }
}

// There are thousands of each, so they travel as arrays, and their times as microseconds.
type SliceWire = (i64, i64, String, u32);
type SumWire = (u32, u64, u64, Option<u64>);
type EntryWire = (MessageId, Timestamp, String, String, Option<String>, Option<u64>);

impl From<SliceWire> for Slice {
    fn from((from, to, mut prefix, most): SliceWire) -> Self {
        prefix.retain(|digit| digit.is_ascii_hexdigit());
        Self { from: Timestamp::from_unix_micros(from), to: Timestamp::from_unix_micros(to), prefix, most }
    }
}

impl From<Slice> for SliceWire {
    fn from(Slice { from, to, prefix, most }: Slice) -> Self {
        (from.unix_micros(), to.unix_micros(), prefix, most)
    }
}

impl From<SumWire> for Sum {
    fn from((place, count, verdicts, answers): SumWire) -> Self {
        Self { place, count, verdicts, answers }
    }
}

impl From<Sum> for SumWire {
    fn from(Sum { place, count, verdicts, answers }: Sum) -> Self {
        (place, count, verdicts, answers)
    }
}

impl From<EntryWire> for Entry {
    fn from((id, inception_datum, digest, state, reason, answer): EntryWire) -> Self {
        Self { id, inception_datum, digest, state, reason, answer }
    }
}

impl From<Entry> for EntryWire {
    fn from(Entry { id, inception_datum, digest, state, reason, answer }: Entry) -> Self {
        (id, inception_datum, digest, state, reason, answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_has_the_form_that_the_protocol_page_gives() {
        let json = |note: &Note| String::from_utf8(BASE64_STANDARD.decode(note.write()).unwrap()).unwrap();
        let [from, to] = [1, 2].map(Timestamp::from_unix_micros);
        let question = Note::Question(7, Ask::Sums(vec![Slice { from, to, prefix: "a".into(), most: 9 }]));
        assert_eq!(json(&question), r#"{"question":[7,{"sums":[[1,2,"a",9]]}]}"#);
        assert_eq!(json(&Note::Hello), r#""hello""#);
        assert_eq!(Note::read(&question.write()), question);
        assert_eq!(Note::read("?"), Note::Hello);
    }

    #[test]
    fn the_longest_slice_and_sum_keep_to_their_stated_size() {
        let slice = Slice { from: Timestamp::MIN, to: Timestamp::MAX, prefix: "f".repeat(8), most: u32::MAX };
        let sum = Sum { place: 9999, count: u32::MAX.into(), verdicts: 1 << 52, answers: Some(1 << 52) };
        assert_eq!(Note::fitting(&vec![slice; 3], 3 * Slice::BYTES), 3);
        assert_eq!(Note::fitting(&[sum; 3], 3 * Slice::BYTES), 3);
    }
}
