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
mod deferrals;
mod failover;
mod features;
mod instances;
mod later;
mod producer;
mod properties;
mod protocol;
mod recalls;
mod turns;

use features::{CANCELLED_IS_UNSEEN, EXPIRED_HAS_NO_EFFECT, IN_ORDER};
use later::{ANSWER_IS_THE_VERDICT, DEFERRED_IS_NOT_HANDLED, RECALL_IS_KEPT, RECALLED_HAS_NO_EFFECT};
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
fn a_deferred_posting_is_handled_once_and_settles_as_answered_through_any_fault() {
    verify(Protocol::new(1, 1).with(&[Feature::Deferral]));
}

#[test]
fn a_deferred_posting_never_expires() {
    verify(Protocol { only_ok: true, ..Protocol::new(1, 1).with(&[Feature::Deferral, Feature::Expiry]) });
}

#[test]
fn a_posting_deferred_outside_the_database_waits_for_its_answer_past_the_deadline() {
    let protocol = Protocol::new(1, 1).with(&[Feature::Deferral, Feature::Expiry, Feature::Outside]);
    verify(Protocol { only_ok: true, ..protocol });
}

#[test]
fn a_recalled_posting_has_no_effect_through_any_fault() {
    verify(Protocol { only_ok: true, ..Protocol::new(1, 1).with(&[Feature::Recall]) });
}

#[test]
fn a_posting_is_never_recalled_after_an_attempt_outside_the_database() {
    verify(Protocol { only_ok: true, ..Protocol::new(1, 1).with(&[Feature::Recall, Feature::Outside]) });
}

#[test]
fn a_deferred_posting_is_never_recalled() {
    verify(Protocol::new(1, 0).with(&[Feature::Recall, Feature::Deferral, Feature::Cancel]));
}

#[test]
fn a_consumer_of_the_first_release_takes_a_recall_for_a_replay() {
    let protocol = Protocol::new(1, 1).with(&[Feature::Recall, Feature::FirstRelease]);
    verify(Protocol { only_ok: true, only_losses: true, ..protocol });
}

#[test]
fn a_deferral_without_the_fence_has_two_effects() {
    counterexample(Protocol::new(1, 1).with(&[Feature::Deferral]), Safeguard::DeferralFence, ONE_EFFECT);
}

#[test]
fn an_early_answer_that_does_not_fail_is_lost() {
    counterexample(Protocol::new(1, 0).with(&[Feature::Deferral]), Safeguard::EarlyAnswerFails, ANSWER_IS_THE_VERDICT);
}

#[test]
fn if_a_deferred_posting_can_expire_an_expired_posting_has_an_effect() {
    let protocol = Protocol::new(1, 0).with(&[Feature::Deferral, Feature::Expiry]);
    counterexample(protocol, Safeguard::DeferredNeverExpires, EXPIRED_HAS_NO_EFFECT);
}

#[test]
fn an_unanswered_posting_that_is_redriven_is_handled_again() {
    let protocol = Protocol::new(1, 0).with(&[Feature::Deferral]);
    counterexample(protocol, Safeguard::DeferredIsNotRedriven, DEFERRED_IS_NOT_HANDLED);
}

#[test]
fn if_the_producer_decides_a_recall_a_recalled_posting_has_an_effect() {
    let protocol = Protocol::new(1, 0).with(&[Feature::Recall]);
    counterexample(protocol, Safeguard::OnlyTheConsumerRecalls, RECALLED_HAS_NO_EFFECT);
}

#[test]
fn a_posting_recalled_after_an_attempt_outside_the_database_has_an_effect() {
    let protocol = Protocol::new(1, 1).with(&[Feature::Recall, Feature::Outside]);
    counterexample(protocol, Safeguard::RecallSparesOutside, RECALLED_HAS_NO_EFFECT);
}

#[test]
fn a_posting_recalled_after_its_deferral_has_an_effect() {
    let protocol = Protocol::new(1, 0).with(&[Feature::Recall, Feature::Deferral]);
    counterexample(protocol, Safeguard::RecallSparesDeferred, RECALLED_HAS_NO_EFFECT);
}

#[test]
fn a_recall_that_only_one_copy_carries_is_lost() {
    counterexample(Protocol::new(1, 1).with(&[Feature::Recall]), Safeguard::RecallOnEveryCopy, RECALL_IS_KEPT);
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
