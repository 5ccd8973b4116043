//! Looks for runs without end, which stateright's `eventually` overlooks.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Mutex,
};

/// Steps between states, each known by its fingerprint.
#[derive(Default)]
pub(crate) struct Steps(Mutex<Vec<(u64, u64)>>);

impl Steps {
    pub(crate) fn note<S: Hash>(&self, from: &S, to: &S) {
        let [from, to] = [from, to].map(|state| {
            let mut hasher = DefaultHasher::new();
            state.hash(&mut hasher);
            hasher.finish()
        });
        self.0.lock().unwrap().push((from, to));
    }

    /// Takes away the states that nothing leads to, until none is left or a cycle is.
    pub(crate) fn form_a_cycle(&self) -> bool {
        let mut graph = HashMap::<u64, (usize, Vec<u64>)>::new();
        for &(from, to) in self.0.lock().unwrap().iter() {
            graph.entry(from).or_default().1.push(to);
            graph.entry(to).or_default().0 += 1;
        }
        let mut sources: Vec<_> = graph.iter().filter(|(_, node)| node.0 == 0).map(|(&state, _)| state).collect();
        while let Some(source) = sources.pop() {
            for next in graph.remove(&source).unwrap().1 {
                let (ways_in, _) = graph.get_mut(&next).unwrap();
                *ways_in -= 1;
                sources.extend((*ways_in == 0).then_some(next));
            }
        }
        !graph.is_empty()
    }
}

#[test]
fn paths_that_meet_are_no_cycle_but_a_way_back_is() {
    let steps = Steps::default();
    for (from, to) in [(1, 2), (1, 3), (2, 4), (3, 4)] {
        steps.note(&from, &to);
    }
    assert!(!steps.form_a_cycle());
    steps.note(&4, &2);
    assert!(steps.form_a_cycle());
}
