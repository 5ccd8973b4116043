//! One posting, and a consumer's database that forgets its last commits while the instances live on.
//!
//! The fence is taken one statement at a time here, as a failover can fall between any two of them.

mod inbox;
mod model;
mod outbox;
mod properties;

use model::{Action, Failovers, Safeguard};
use properties::{AT_MOST_ONE_EFFECT, DONE_IS_HANDLED, NEVER_STUCK, REPAIRED};
use stateright::{Checker, HasDiscoveries, Model};

fn verify(model: Failovers) {
    let checker = model.checker().spawn_bfs().join();
    let Failovers { failovers, faults, steps, .. } = checker.model();
    println!("failovers: {failovers}, faults: {faults}, states: {}", checker.unique_state_count());
    checker.assert_properties();
    assert!(!steps.form_a_cycle(), "a run can go on for ever without a fault");
}

/// A failover alone is enough to need each of the safeguards.
fn counterexample(without: Safeguard, property: &'static str) -> Vec<Action> {
    let model = Failovers { without: Some(without), ..Failovers::new(1, 0) };
    let checker = model.checker().finish_when(HasDiscoveries::AnyOf([property].into())).spawn_bfs().join();
    let actions = checker.assert_any_discovery(property).into_actions();
    println!("without {without:?}, \"{property}\" is broken by {actions:?}");
    assert!(actions.contains(&Action::Failover), "it should take a failover to need {without:?}");
    actions
}

#[test]
fn the_fence_holds_step_by_step_through_any_two_faults() {
    verify(Failovers::new(0, 2));
}

#[test]
fn a_posting_has_one_effect_after_a_failover_any_fault_and_the_repair() {
    verify(Failovers::new(1, 1));
}

#[test]
fn a_posting_has_one_effect_after_two_failovers_and_the_repair() {
    verify(Failovers { is_lean: true, ..Failovers::new(2, 0) });
}

#[test]
fn a_commit_that_does_not_wait_for_the_row_count_doubles_an_effect() {
    counterexample(Safeguard::RowCount, AT_MOST_ONE_EFFECT);
}

#[test]
fn if_any_verdict_ends_a_commanded_replay_an_old_result_loses_the_effect() {
    let actions = counterexample(Safeguard::CommandedCopy, REPAIRED);
    assert!(matches!(actions.last(), Some(Action::Outbox(outbox::Action::Pull(..)))));
}

#[test]
fn a_repair_that_skips_a_posting_whose_ack_is_not_stored_loses_the_effect() {
    counterexample(Safeguard::RepairOfUnacked, REPAIRED);
}

#[test]
fn an_ack_that_is_fenced_by_the_lease_alone_strands_a_posting() {
    counterexample(Safeguard::AckOnlyAtPublish, DONE_IS_HANDLED);
}

#[test]
fn a_failover_without_the_repair_loses_an_effect() {
    counterexample(Safeguard::Repair, NEVER_STUCK);
}
