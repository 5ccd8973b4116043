//! Lanes, and the pauses and limits that cover them.

use std::{collections::HashSet, sync::Arc};

use crate::Participant;

/// The messages of one peer and one type. Its text, `PEER TYPE`, is also its key in the database.
///
/// A scope is written in the same way, with a part left empty where it stands for any.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane(Arc<str>);

/// The scopes that are paused, and those that have a limit.
#[derive(Debug, Default)]
pub struct Rules {
    /// Nothing in these may begin.
    pub paused: HashSet<String>,
    /// Only the database knows how much in these may begin.
    pub limited: HashSet<String>,
}

impl Lane {
    /// The lane of a message.
    pub fn of(peer: &Participant, message_type: Option<&str>) -> Self {
        Self::from_stored(&[peer.as_str(), " ", message_type.unwrap_or_default()].concat())
    }

    /// The lane with this text.
    pub fn from_stored(text: &str) -> Self {
        Self(text.into())
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Its peer's name.
    pub fn peer(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    /// The scopes that cover it, each once. The SQL function `scopes` computes the same.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        let space = self.peer().len();
        let (of_peer, of_type) = (self.0.get(..=space).unwrap_or_default(), &self.0[space..]);
        [" ", of_peer, of_type, &self.0].into_iter().take(if of_type.len() > 1 { 4 } else { 2 })
    }
}

impl Rules {
    /// Whether nothing is paused or limited.
    pub fn is_empty(&self) -> bool {
        self.paused.is_empty() && self.limited.is_empty()
    }

    /// Whether a pause covers `lane`.
    pub fn pauses(&self, lane: &Lane) -> bool {
        lane.scopes().any(|scope| self.paused.contains(scope))
    }

    /// The scopes of the limits that cover `lane`.
    pub fn limits<'a>(&'a self, lane: &'a Lane) -> impl Iterator<Item = &'a str> {
        lane.scopes().filter(|&scope| self.limited.contains(scope))
    }

    /// Whether a pause or a limit covers such a message.
    pub fn cover(&self, peer: &Participant, message_type: Option<&str>) -> bool {
        let covers = |lane| self.pauses(&lane) || self.limits(&lane).next().is_some();
        !self.is_empty() && covers(Lane::of(peer, message_type))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_is_covered_by_all_by_its_peer_by_its_type_and_by_both() {
        let scopes = |name| Lane::of(&"shop".parse().unwrap(), name).scopes().collect::<Vec<_>>().join("|");
        assert_eq!(scopes(Some("a b")), " |shop | a b|shop a b");
        assert_eq!(scopes(None), " |shop ");
    }
}
