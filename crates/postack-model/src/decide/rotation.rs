//! Whose turn it is: peers take turns, and so do the lanes of each peer.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{Lane, Rules, Timestamp};

/// The lanes in which one instance believes something to be due. A claim costs the database nothing for a lane that is
/// empty, paused, or waiting for a limit.
#[derive(Debug, Default)]
pub struct Rotation {
    rules: Option<Arc<Rules>>,
    lanes: HashMap<Lane, Place>,
    /// When each peer was last served.
    peers: HashMap<String, u64>,
    /// The limits that were found used up, by scope.
    rests: HashMap<String, Rest>,
    /// Counts the turns dealt.
    clock: u64,
}

#[derive(Debug)]
struct Place {
    served: u64,
    from: Timestamp,
    is_limited: bool,
}

#[derive(Debug)]
struct Rest {
    until: Instant,
    /// Whether it ends early when a handler does.
    waits_for_place: bool,
}

/// What to claim from one lane.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    /// Which.
    pub lane: Lane,
    /// At most this many rows.
    pub rows: usize,
    /// Nothing in the lane was due before this.
    pub from: Timestamp,
    last_turn: u64,
}

/// What a limit allows now.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// By its number at once.
    pub places: usize,
    /// By its rate.
    pub starts: usize,
    /// How long until its rate allows one.
    pub next_start: Duration,
}

/// The room of each limit, by scope. A limit that is not here has been cleared.
pub type Rooms = HashMap<String, Room>;

impl Room {
    /// That of a limit under which another instance or worker is claiming.
    pub const BUSY: Self = Self { places: 0, starts: 0, next_start: Duration::ZERO };
}

impl Rotation {
    /// Further lanes wait until some of these are empty.
    pub const MOST_LANES: usize = 50_000;
    /// The starts that a rate allows in this time share a claim.
    const SHORTEST_REST: Duration = Duration::from_millis(20);

    /// Goes by `rules` from now on. Returns whether they are new, and the lanes must be looked for again.
    pub fn follow(&mut self, rules: Option<Arc<Rules>>) -> bool {
        let is_new = self.rules.as_ref().map(Arc::as_ptr) != rules.as_ref().map(Arc::as_ptr);
        if is_new {
            *self = Self { rules, ..Self::default() };
        }
        is_new
    }

    /// Notes lanes, each with the time at which its oldest row became due. With `are_all`, the others are empty.
    pub fn note_due(&mut self, heads: Vec<(Lane, Timestamp)>, are_all: bool) {
        let mut known = if are_all { std::mem::take(&mut self.lanes) } else { HashMap::new() };
        // A newcomer goes before whoever was served last, but no further, or a stream of newcomers would starve the rest.
        let served = self.clock.saturating_sub(1);
        let rules = self.rules.clone().unwrap_or_default();
        for (lane, from) in heads {
            if let Some(place) = self.lanes.get_mut(&lane) {
                place.from = place.from.min(from);
            } else if self.lanes.len() < Self::MOST_LANES && !rules.pauses(&lane) {
                let served = known.remove(&lane).map_or(served, |place| place.served);
                let is_limited = rules.limits(&lane).next().is_some();
                self.lanes.insert(lane, Place { served, from, is_limited });
            }
        }
        let mut peers = std::mem::take(&mut self.peers);
        for peer in self.lanes.keys().map(Lane::peer) {
            if !self.peers.contains_key(peer) {
                let (name, served) = peers.remove_entry(peer).unwrap_or_else(|| (peer.into(), served));
                self.peers.insert(name, served);
            }
        }
    }

    /// A handler of this instance has ended in `lane`.
    pub fn note_freed(&mut self, lane: &Lane) {
        for scope in lane.scopes() {
            if self.rests.get(scope).is_some_and(|rest| rest.waits_for_place) {
                self.rests.remove(scope);
            }
        }
    }

    /// Ends the rests that are over.
    pub fn end_rests(&mut self, now: Instant) {
        self.rests.retain(|_, rest| rest.until > now);
    }

    /// How long until the next rest is over.
    pub fn rest_ends_in(&self, now: Instant) -> Option<Duration> {
        self.rests.values().map(|rest| rest.until.saturating_duration_since(now)).min()
    }

    /// Whether any lane could be served.
    pub fn has_open_lanes(&self) -> bool {
        self.open_lanes().next().is_some()
    }

    /// The `most` lanes that are next, in order.
    pub fn next_lanes(&self, most: usize) -> Vec<Lane> {
        let mut by_peer: HashMap<_, Vec<_>> = HashMap::new();
        for (lane, place) in self.open_lanes() {
            by_peer.entry(lane.peer()).or_default().push((place.served, place.from, lane));
        }
        let mut line = Vec::new();
        for (peer, mut lanes) in by_peer {
            keep_first(&mut lanes, most);
            let served = self.peers.get(peer);
            line.extend(lanes.into_iter().enumerate().map(|(round, (_, from, lane))| (round, served, from, lane)));
        }
        keep_first(&mut line, most);
        line.into_iter().map(|(.., lane)| lane.clone()).collect()
    }

    /// Deals `rows` turns to `lanes`, one at a time, as far as `rooms` allow.
    pub fn deal(&self, lanes: &[Lane], rows: usize, rooms: &Rooms) -> Vec<Share> {
        let (mut shares, mut peers, mut numbers) = (Vec::new(), VecDeque::<VecDeque<usize>>::new(), HashMap::new());
        for (lane, place) in lanes.iter().filter_map(|lane| self.lanes.get_key_value(lane)) {
            let number = *numbers.entry(lane.peer()).or_insert(peers.len());
            peers.resize(numbers.len(), VecDeque::new());
            peers[number].push_back(shares.len());
            shares.push(Share { lane: lane.clone(), rows: 0, from: place.from, last_turn: 0 });
        }
        let mut left: HashMap<_, _> =
            rooms.iter().map(|(scope, room)| (&**scope, room.places.min(room.starts))).collect();
        let mut turn = 0;
        while turn < rows as u64
            && let Some(mut peer) = peers.pop_front()
        {
            let Some(number) = peer.pop_front() else { continue };
            let share = &mut shares[number];
            if share.lane.scopes().any(|scope| left.get(scope) == Some(&0)) {
                peers.push_front(peer);
                continue;
            }
            for scope in share.lane.scopes() {
                left.get_mut(scope).into_iter().for_each(|left| *left -= 1);
            }
            turn += 1;
            (share.rows, share.last_turn) = (share.rows + 1, turn);
            peer.push_back(number);
            peers.push_back(peer);
        }
        shares.retain(|share| share.rows > 0);
        shares
    }

    /// Notes the rows that a claim of `shares` got, each with the time at which it had become due. A lane that gave less
    /// than its share is empty, unless the claim `was_cut_short`.
    pub fn note_claim(&mut self, shares: &[Share], got: &[(Lane, Timestamp)], was_cut_short: bool) {
        let mut by_lane = HashMap::new();
        for (lane, was_due) in got {
            let (rows, latest) = by_lane.entry(lane).or_insert((0, *was_due));
            (*rows, *latest) = (*rows + 1, *was_due.max(latest));
        }
        let began = self.clock;
        for Share { lane, rows: wanted, last_turn, .. } in shares {
            let (got, served) = (by_lane.get(lane), began + last_turn);
            if let (Some(&(_, latest)), Some(place)) = (got, self.lanes.get_mut(lane)) {
                (place.served, place.from, self.clock) = (served, latest, self.clock.max(served));
                self.peers.get_mut(lane.peer()).into_iter().for_each(|peer| *peer = served.max(*peer));
            }
            if !was_cut_short && got.is_none_or(|(rows, _)| rows < wanted) {
                self.lanes.remove(lane);
            }
        }
    }

    /// Lets the limits rest whose `rooms` the rows that were `got` have used up.
    pub fn note_rooms(&mut self, rooms: &Rooms, got: &[(Lane, Timestamp)], now: Instant) {
        let used = spent(rooms, got.iter().map(|(lane, _)| lane));
        // Only asking tells of a place that another instance has freed. The more limits are full, the less often.
        let for_place = Duration::from_micros(50_000 + 500 * self.rests.len() as u64);
        for (scope, room) in rooms {
            let used = used.get(&**scope).copied().unwrap_or_default();
            let rest = match (room.starts <= used, room.places <= used) {
                (true, _) => Rest { until: now + room.next_start.max(Self::SHORTEST_REST), waits_for_place: false },
                (false, true) => Rest { until: now + for_place, waits_for_place: true },
                (false, false) => continue,
            };
            self.rests.insert(scope.clone(), rest);
        }
    }

    fn open_lanes(&self) -> impl Iterator<Item = (&Lane, &Place)> {
        let rests = |lane: &Lane| lane.scopes().any(|scope| self.rests.contains_key(scope));
        self.lanes.iter().filter(move |(lane, place)| !(place.is_limited && rests(lane)))
    }
}

/// How many of the rows, given by their lanes, count toward each of the limits in `rooms`.
pub fn spent<'a>(rooms: &Rooms, rows: impl Iterator<Item = &'a Lane>) -> HashMap<&'a str, usize> {
    let mut counts = HashMap::new();
    for scope in rows.flat_map(Lane::scopes).filter(|&scope| rooms.contains_key(scope)) {
        *counts.entry(scope).or_default() += 1;
    }
    counts
}

fn keep_first<T: Ord>(items: &mut Vec<T>, most: usize) {
    if items.len() > most {
        items.select_nth_unstable(most);
        items.truncate(most);
    }
    items.sort_unstable();
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn heads(lanes: &[&str]) -> Vec<(Lane, Timestamp)> {
        lanes.iter().zip(0..).map(|(lane, at)| (Lane::from_stored(lane), Timestamp::from_unix_micros(at))).collect()
    }

    /// Claims from lanes that never run out, and returns the lanes of the rows.
    fn claim(rotation: &mut Rotation, rows: usize, rooms: &Rooms, now: Instant) -> Vec<String> {
        let shares = rotation.deal(&rotation.next_lanes(100), rows, rooms);
        let got: Vec<_> = shares.iter().flat_map(|it| vec![(it.lane.clone(), it.from); it.rows]).collect();
        rotation.note_claim(&shares, &got, false);
        rotation.note_rooms(rooms, &got, now);
        got.iter().map(|(lane, _)| lane.as_str().to_owned()).collect()
    }

    fn one_by_one(rotation: &mut Rotation, claims: usize) -> Vec<String> {
        (0..claims).flat_map(|_| claim(rotation, 1, &Rooms::new(), Instant::now())).collect()
    }

    #[test]
    fn a_peer_gains_nothing_by_having_more_types() {
        let mut rotation = Rotation::default();
        rotation.note_due(heads(&["shop a", "shop b", "shop c", "mall a"]), true);
        assert_eq!(one_by_one(&mut rotation, 6), ["shop a", "mall a", "shop b", "mall a", "shop c", "mall a"]);
        let batch = claim(&mut rotation, 60, &Rooms::new(), Instant::now());
        let count = |lane| batch.iter().filter(|it| *it == lane).count();
        assert_eq!(["mall a", "shop a", "shop b", "shop c"].map(count), [30, 10, 10, 10]);
    }

    #[test]
    fn a_newcomer_goes_next_but_newcomers_starve_no_backlog() {
        let mut rotation = Rotation::default();
        rotation.note_due(heads(&["shop old"]), true);
        one_by_one(&mut rotation, 5);
        let served = ["shop 1", "shop 2", "shop 3"].map(|new| {
            rotation.note_due(heads(&["shop old", new]), true);
            one_by_one(&mut rotation, 1).remove(0)
        });
        assert_eq!(served, ["shop 1", "shop old", "shop 3"]);
    }

    #[test]
    fn lanes_share_a_limit_and_rest_until_it_has_room() {
        let (mut rotation, now) = (Rotation::default(), Instant::now());
        rotation.follow(Some(Arc::new(Rules { paused: ["mall ".into()].into(), limited: [" a".into()].into() })));
        rotation.note_due(heads(&["shop a", "kiosk a", "mall b"]), true);
        let room = |places, starts| Rooms::from([(" a".into(), Room { places, starts, next_start: SECOND })]);
        assert_eq!(claim(&mut rotation, 9, &room(3, 9), now), ["shop a", "shop a", "kiosk a"]);
        assert!(!rotation.has_open_lanes());
        rotation.note_freed(&Lane::from_stored("shop a"));
        assert_eq!(claim(&mut rotation, 9, &room(9, 1), now), ["kiosk a"]);
        rotation.note_freed(&Lane::from_stored("shop a"));
        rotation.end_rests(now);
        assert_eq!((rotation.rest_ends_in(now), rotation.has_open_lanes()), (Some(SECOND), false));
        rotation.end_rests(now + SECOND);
        assert!(rotation.has_open_lanes());
    }
}
