//! Compares a range of the outbox with a consumer's inbox, a page at a time, oldest first.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::Duration,
};

use postack_model::{
    MessageId, Participant, Result, Side, Timestamp,
    agreement::{Answer, Ask, Difference, Entry, Narrowing, Note, Slice, Sum, judge, narrow},
};
use postack_store::Store;

use super::{Asker, Reconciliation, ask::garbled};

type Sums = HashMap<usize, Sum>;

pub(super) struct Comparison<'a> {
    asker: &'a Asker,
    store: &'a Store,
    peer: &'a Participant,
    /// The stretches of time that are still to be sliced, in order.
    stretches: VecDeque<(Timestamp, Timestamp)>,
    /// The slices of the page at hand whose postings are still to be compared, in groups that fit a question.
    unlisted: VecDeque<Vec<Slice>>,
    /// How far the consumer's postings in the first group have been listed, and which of them the outbox holds.
    after: Option<(Timestamp, MessageId)>,
    listed: HashSet<MessageId>,
    pub(super) report: Reconciliation,
}

/// Some differences, and whether they end a page. Two postings of one key are never on pages in the wrong order.
pub(super) struct Step {
    pub(super) found: Vec<Difference>,
    pub(super) ends_page: bool,
}

impl<'a> Comparison<'a> {
    /// The outbox's postings in a slice, and the slices in a page.
    const SLICE: usize = 1024;
    const PAGE: usize = 16;
    /// The consumer need not count far beyond what we have, as where we have pruned a long history.
    const MOST_SUMMED: u32 = 8192;
    /// Stretches that lie this close together are taken as one.
    const GAP: Duration = Duration::from_millis(200);

    /// Of the postings that were posted before `until`, and posted or settled from `since` on.
    pub(super) async fn begin(
        asker: &'a Asker,
        peer: &'a Participant,
        since: Option<Timestamp>,
        until: Timestamp,
    ) -> Result<Self> {
        let (store, mut stretches) = (&asker.store, VecDeque::<(Timestamp, Timestamp)>::new());
        let late = match since {
            Some(since) => store.settled_late(peer, since, until).await?,
            None => Vec::new(),
        };
        for (from, to) in
            late.into_iter().chain([(since.unwrap_or(Timestamp::MIN), until)]).filter(|(from, to)| from < to)
        {
            match stretches.back_mut() {
                Some((_, end)) if from <= *end + Self::GAP => *end = to,
                _ => stretches.push_back((from, to)),
            }
        }
        let report = Reconciliation::new(peer, since, until, store.checked(peer).await?.pruned_until);
        Ok(Self {
            asker,
            store,
            peer,
            stretches,
            unlisted: VecDeque::new(),
            after: None,
            listed: HashSet::new(),
            report,
        })
    }

    /// Goes on a little. None at the end.
    pub(super) async fn step(&mut self) -> Result<Option<Step>> {
        let found = match self.unlisted.front().cloned() {
            Some(slices) => self.compare_postings(&slices).await?,
            None if self.stretches.is_empty() => return Ok(None),
            None => self.compare_sums().await.map(|()| Vec::new())?,
        };
        Ok(Some(Step { found, ends_page: self.unlisted.is_empty() }))
    }

    /// Narrows the next page down to the slices that must be listed.
    async fn compare_sums(&mut self) -> Result<()> {
        let per_question = (self.asker.room() / Slice::BYTES).max(1);
        let (mut slices, mut split) = (self.next_page(per_question).await?, false);
        while !slices.is_empty() {
            let (mut to_split, mut to_list) = (Vec::new(), Vec::new());
            for chunk in slices.chunks_mut(if split { per_question / Slice::PARTS } else { per_question }.max(1)) {
                for (slice, narrowing) in self.narrow(chunk, split).await? {
                    if narrowing == Narrowing::Split { &mut to_split } else { &mut to_list }.push(slice);
                }
            }
            self.unlisted.extend(to_list.chunks(per_question).map(<[Slice]>::to_vec));
            (slices, split) = (to_split, true);
        }
        Ok(())
    }

    async fn next_page(&mut self, most: usize) -> Result<Vec<Slice>> {
        let (mut slices, mut full) = (Vec::new(), 0);
        while full < Self::PAGE
            && slices.len() < most
            && let Some((mut from, end)) = self.stretches.pop_front()
        {
            for to in self.store.cuts(self.peer, (from, end), Self::SLICE, Self::PAGE - full).await? {
                slices.push(Slice { from, to, prefix: String::new(), most: Self::MOST_SUMMED });
                (from, full) = (to, full + usize::from(to < end));
            }
            if from < end {
                self.stretches.push_front((from, end));
                break;
            }
        }
        Ok(slices)
    }

    /// Those of the slices, or of their parts, in which the sides may differ.
    async fn narrow(&mut self, slices: &mut [Slice], split: bool) -> Result<Vec<(Slice, Narrowing)>> {
        let (mut ours, mut theirs) = self.sums(slices, split).await?;
        // A slice is larger than planned if many postings share its last instant.
        while !split && ours.values().any(|sum| sum.count > u64::from(slices[sum.place as usize].most / 4)) {
            slices.iter_mut().for_each(|slice| slice.most = slice.most.saturating_mul(8));
            (ours, theirs) = self.sums(slices, split).await?;
        }
        if !split {
            self.report.compared += ours.values().map(|sum| sum.count).sum::<u64>();
        }
        let parts = |slice: &Slice| {
            if split { (0..Slice::PARTS).map(|digit| slice.part(digit)).collect() } else { vec![slice.clone()] }
        };
        let judged = slices.iter().flat_map(parts).enumerate().map(|(place, slice)| {
            let narrowing = narrow(&slice, ours.get(&place), theirs.get(&place));
            (slice, narrowing)
        });
        Ok(judged.filter(|(_, narrowing)| *narrowing != Narrowing::Agreed).collect())
    }

    /// Our sums and the consumer's, by place. Both databases work at the same time.
    async fn sums(&mut self, slices: &[Slice], split: bool) -> Result<(Sums, Sums)> {
        let ask = if split { Ask::Parts(slices.to_vec()) } else { Ask::Sums(slices.to_vec()) };
        let (store, peer) = (self.store, self.peer);
        let (theirs, ours) = tokio::join!(self.ask(ask), store.sums(Side::Outbox, peer, slices, split));
        let Answer::Sums(theirs) = theirs? else { return Err(garbled(peer)) };
        let by_place = |sums: Vec<Sum>| sums.into_iter().map(|sum| (sum.place as usize, sum)).collect();
        Ok((by_place(ours?), by_place(theirs)))
    }

    /// Judges the next of the consumer's postings in `slices`. After the last, it judges ours that were not among them.
    async fn compare_postings(&mut self, slices: &[Slice]) -> Result<Vec<Difference>> {
        let (mut found, has_more) = self.judge_theirs(slices).await?;
        if has_more {
            return Ok(found);
        }
        let (listed, mut after) = (std::mem::take(&mut self.listed), None);
        loop {
            let mut ours =
                self.store.list_entries(Side::Outbox, self.peer, slices, after.as_ref(), Self::SLICE).await?;
            after = ours.get(Self::SLICE - 1).map(place_of);
            ours.retain(|entry| !listed.contains(&entry.id));
            found.extend(self.judge_ours(ours).await?);
            if after.is_none() {
                self.unlisted.pop_front();
                return Ok(found);
            }
        }
    }

    async fn judge_theirs(&mut self, slices: &[Slice]) -> Result<(Vec<Difference>, bool)> {
        let unpruned = self.report.pruned_until.map_or(Timestamp::MIN, |until| until + Duration::from_micros(1));
        let slices = slices.iter().map(|slice| Slice { from: slice.from.max(unpruned), ..slice.clone() });
        let (slices, after) = (slices.filter(|slice| slice.from < slice.to).collect::<Vec<_>>(), self.after.take());
        if slices.is_empty() {
            return Ok((Vec::new(), false));
        }
        let (theirs, has_more) = self.ask_for_entries(Ask::List(slices, after.clone())).await?;
        self.after = theirs.last().map(place_of).filter(|_| has_more);
        if has_more && self.after <= after {
            return Err(garbled(self.peer));
        }
        let ids: Vec<_> = theirs.iter().map(|entry| entry.id.clone()).collect();
        let ours = by_id(self.store.find_entries(Side::Outbox, self.peer, &ids).await?);
        // This is read last, since pruning goes on meanwhile.
        self.report.pruned_until = self.store.checked(self.peer).await?.pruned_until;
        // A posting that the outbox holds under another time is judged when its turn comes there.
        let is_here = |theirs: &&Entry| {
            ours.get(&theirs.id)
                .is_none_or(|ours| ours.inception_datum == theirs.inception_datum || ours.was_never_sent())
        };
        let mut found = Vec::new();
        for theirs in theirs.iter().filter(is_here) {
            self.listed.extend(ours.contains_key(&theirs.id).then(|| theirs.id.clone()));
            found.extend(judge(self.peer, ours.get(&theirs.id), Some(theirs), self.report.pruned_until));
        }
        Ok((found, has_more))
    }

    async fn judge_ours(&mut self, mut ours: Vec<Entry>) -> Result<Vec<Difference>> {
        ours.sort_by(|a, b| a.id.cmp(&b.id));
        let (mut rest, mut found) = (&ours[..], Vec::new());
        while !rest.is_empty() {
            let mut ids: Vec<_> = rest.iter().take(Self::SLICE / 4).map(|entry| entry.id.clone()).collect();
            ids.truncate(Note::fitting(&ids, self.asker.room()));
            let (theirs, has_more) = self.ask_for_entries(Ask::Find(ids.clone())).await?;
            let covered = match theirs.last().filter(|_| has_more) {
                Some(last) => ids.partition_point(|id| *id <= last.id),
                None => ids.len(),
            };
            let (theirs, (done, later)) = (by_id(theirs), rest.split_at(covered));
            if done.is_empty() {
                return Err(garbled(self.peer));
            }
            found.extend(
                done.iter()
                    .filter_map(|ours| judge(self.peer, Some(ours), theirs.get(&ours.id), self.report.pruned_until)),
            );
            rest = later;
        }
        Ok(found)
    }

    async fn ask_for_entries(&mut self, ask: Ask) -> Result<(Vec<Entry>, bool)> {
        match self.ask(ask).await? {
            Answer::Entries(entries, has_more) => Ok((entries, has_more)),
            _ => Err(garbled(self.peer)),
        }
    }

    async fn ask(&mut self, ask: Ask) -> Result<Answer> {
        let (answer, bytes) = self.asker.ask(self.peer, ask).await?;
        self.report.bytes += bytes as u64;
        Ok(answer)
    }
}

fn place_of(entry: &Entry) -> (Timestamp, MessageId) {
    (entry.inception_datum, entry.id.clone())
}

fn by_id(entries: Vec<Entry>) -> HashMap<MessageId, Entry> {
    entries.into_iter().map(|entry| (entry.id.clone(), entry)).collect()
}
