//! Every interleaving of the protocol within small bounds, around the decision functions that run in production.
//!
//! The rows and the lease fence are transcribed from the store's SQL, one action per commit or broker request. A new
//! feature adds its columns to a side's row, its steps to that side's actions, and its promises to `features`.
//! `failover` is a model of its own, with the fence in single statements and a database that forgets.
//! Run with `--nocapture` to see the state counts and the counterexamples.

#![cfg(test)]

mod broker;
mod consumer;
mod cycles;
mod deadline;
mod failover;
mod features;
mod instances;
mod producer;
mod properties;
mod protocol;
mod turns;

use features::{CANCELLED_IS_UNSEEN, EXPIRED_HAS_NO_EFFECT, IN_ORDER};
use properties::{NEVER_STUCK, ONE_EFFECT, SAME_VERDICT};
use protocol::{Action, Feature, Protocol, Safeguard};
use stateright::{Checker, HasDiscoveries, Model};

/// Progress takes two checks. A fault-free run that stops has settled everything (`NEVER_STUCK`), and every such run
/// stops, because the states are finite and no fault-free steps form a cycle.
fn verify(protocol: Protocol) {
    let checker = protocol.checker().spawn_bfs().join();
    let Protocol { postings, faults, features, steps, .. } = checker.model();
    println!(
        "postings: {postings}, faults: {faults}, features: {features:?}, states: {}",
        checker.unique_state_count()
    );
    checker.assert_properties();
    assert!(!steps.form_a_cycle(), "a run can go on for ever without a fault");
}

fn counterexample(protocol: Protocol, without: Safeguard, property: &'static str) -> Vec<Action> {
    let protocol = Protocol { without: Some(without), ..protocol };
    let checker = protocol.checker().finish_when(HasDiscoveries::AnyOf([property].into())).spawn_bfs().join();
    let actions = checker.assert_any_discovery(property).into_actions();
    println!("without {without:?}, \"{property}\" is broken by {actions:?}");
    actions
}

fn assert_breaks(without: Safeguard, property: &'static str) {
    let actions = counterexample(Protocol::new(1, 1), without, property);
    assert!(actions.iter().any(|action| action.is_fault()), "it should take a fault to need {without:?}");
}

#[test]
fn a_posting_has_one_effect_and_settles_through_any_two_faults() {
    verify(Protocol::new(1, 2));
}

#[test]
fn two_postings_have_one_effect_each_and_settle_through_a_loss_or_a_wipe() {
    verify(Protocol { only_losses: true, ..Protocol::new(2, 1) });
}

#[test]
fn two_postings_of_a_key_take_effect_in_order_through_any_fault() {
    verify(Protocol::new(2, 1).with(&[Feature::Key]));
}

#[test]
fn three_postings_of_a_key_pass_it_on_whichever_are_cancelled() {
    verify(Protocol::new(3, 0).with(&[Feature::Key, Feature::Cancel]));
}

#[test]
fn an_expired_posting_has_no_effect_through_any_two_faults() {
    verify(Protocol::new(1, 2).with(&[Feature::Expiry]));
}

#[test]
fn a_posting_never_expires_after_an_attempt_outside_the_database() {
    verify(Protocol::new(1, 1).with(&[Feature::Expiry, Feature::Outside]));
}

#[test]
fn a_cancelled_posting_has_no_effect_through_any_fault() {
    verify(Protocol::new(1, 1).with(&[Feature::Cancel]));
}

#[test]
fn a_pruned_posting_is_answered_and_not_handled_again_through_any_fault() {
    verify(Protocol::new(1, 1).with(&[Feature::Pruning]));
}

#[test]
fn without_turns_a_posting_overtakes_another_of_its_key() {
    counterexample(Protocol::new(2, 0).with(&[Feature::Key]), Safeguard::Turns, IN_ORDER);
}

#[test]
fn if_the_producer_decides_expiry_an_expired_posting_has_an_effect() {
    counterexample(
        Protocol::new(1, 0).with(&[Feature::Expiry]),
        Safeguard::OnlyTheConsumerExpires,
        EXPIRED_HAS_NO_EFFECT,
    );
}

#[test]
fn a_posting_cancelled_after_its_claim_reaches_the_consumer() {
    counterexample(Protocol::new(1, 0).with(&[Feature::Cancel]), Safeguard::CancelOnlyUnclaimed, CANCELLED_IS_UNSEEN);
}

#[test]
fn without_the_tombstone_a_posting_has_two_effects() {
    counterexample(Protocol::new(1, 1).with(&[Feature::Pruning]), Safeguard::Tombstone, ONE_EFFECT);
}

#[test]
fn without_the_dedupe_a_posting_has_two_effects() {
    assert_breaks(Safeguard::Dedupe, ONE_EFFECT);
}

#[test]
fn without_the_fence_a_posting_has_two_effects() {
    assert_breaks(Safeguard::Fence, ONE_EFFECT);
}

#[test]
fn without_the_fence_the_sides_store_different_verdicts() {
    assert_breaks(Safeguard::Fence, SAME_VERDICT);
}

#[test]
fn without_the_replay_a_posting_is_stranded() {
    assert_breaks(Safeguard::Replay, NEVER_STUCK);
}

#[test]
fn without_the_probe_a_wipe_strands_a_posting() {
    assert_breaks(Safeguard::Probe, NEVER_STUCK);
}
