//! Ways to spoil deferrals and recalls. Of the shop's postings, the bank has deferred `transfer-6`, the vault
//! `transfer-32`, and the depot `transfer-110`, which has a key. A recall has cancelled `transfer-26`, and the bank has
//! granted that of `transfer-111`.

use crate::{
    report::Breach,
    spoils::{CONFLICT, Change, FORGET, LOSE},
};

const REASON_AT_SHOP: Change = (
    "shop",
    "UPDATE postack.outbox SET reason = 'abandoned' WHERE id = 'transfer-32';
     UPDATE answers SET reason = 'abandoned' WHERE id = 'transfer-32'",
);
const REASON_AT_VAULT: Change =
    ("vault", "UPDATE postack.inbox SET reason = 'abandoned' WHERE (producer, id) = ('shop', 'transfer-32')");
const FORGET_32: Change = (
    "shop",
    "INSERT INTO forgotten SELECT consumer, id, processing, encode(result, 'escape'), reason FROM postack.outbox
     WHERE id = 'transfer-32'",
);
const CONFLICT_32: Change =
    ("shop", "INSERT INTO postack.issues (kind, body) VALUES ('verdict_conflict', '{\"id\": \"transfer-32\"}')");
const ANSWER_OTHERWISE: Change = (
    "vault",
    "UPDATE callbacks SET result = '{}' WHERE (producer, id) = ('shop', 'transfer-32');
     UPDATE postack.inbox SET result = '{}' WHERE (producer, id) = ('shop', 'transfer-32')",
);
const LOSE_ANSWER: Change = ("vault", "DELETE FROM callbacks WHERE id = 'transfer-32'");
const DOUBLE_ANSWER: Change = ("vault", "INSERT INTO callbacks SELECT * FROM callbacks WHERE id = 'transfer-32'");

const ASK: Change = ("shop", "INSERT INTO recalls VALUES ('transfer-4', 'ASKED')");
const CONFLICT_BY_RECALL: Change = (
    "shop",
    "INSERT INTO postack.issues (kind, body)
     VALUES ('verdict_conflict', '{\"id\": \"transfer-4\", \"reason\": \"recalled\"}')",
);
const RECALL_AT_VAULT: Change = (
    "vault",
    "INSERT INTO ledger SELECT -(payload ->> 'amount')::BIGINT
     FROM effects WHERE (producer, id, verdict) = ('shop', 'transfer-4', 'OK');
     UPDATE postack.inbox SET processing = 'REJECTED', result = '', reason = 'recalled'
     WHERE (producer, id) = ('shop', 'transfer-4')",
);
const HANDLE_111: Change = (
    "bank",
    "INSERT INTO effects VALUES ('shop', 'transfer-111', 'REJECTED');
     UPDATE postack.inbox SET reason = NULL WHERE (producer, id) = ('shop', 'transfer-111')",
);
const FORGET_111: Change =
    ("shop", "INSERT INTO forgotten VALUES ('bank', 'transfer-111', 'REJECTED', NULL, 'recalled')");
const CONFLICT_111: Change =
    ("shop", "INSERT INTO postack.issues (kind, body) VALUES ('verdict_conflict', '{\"id\": \"transfer-111\"}')");

/// Changes made together, and all the breaches that they make.
pub const LATER_SPOILS: &[(&[Change], &[Breach])] = &[
    (&[("bank", "DELETE FROM effects WHERE id = 'transfer-6'")], &[Breach::Lost]),
    (&[("bank", "INSERT INTO effects SELECT * FROM effects WHERE id = 'transfer-6'")], &[Breach::Doubled]),
    (&[LOSE_ANSWER], &[Breach::AnswerWrites]),
    (&[DOUBLE_ANSWER], &[Breach::AnswerWrites]),
    (&[("bank", "UPDATE effects SET deferred_by = NULL")], &[Breach::AnswerWrites]),
    (&[("bank", "UPDATE callbacks SET result = '{}'")], &[Breach::Differing]),
    (&[("bank", "INSERT INTO tries VALUES ('shop', 'transfer-6', 'rival', 'accepted')")], &[Breach::AnswerOutcome]),
    (&[("bank", "INSERT INTO tries VALUES ('shop', 'transfer-6', 'repeat', '23505')")], &[Breach::AnswerOutcome]),
    (&[("bank", "INSERT INTO tries VALUES ('shop', 'transfer-6', 'early', 'P0002')")], &[Breach::AnswerOutcome]),
    (&[("bank", "INSERT INTO tries VALUES ('shop', 'transfer-6', 'due', '23505')")], &[Breach::AnswerOutcome]),
    (&[REASON_AT_SHOP, REASON_AT_VAULT], &[Breach::DeferredRefused]),
    (&[("bank", "UPDATE callbacks SET was_dead = true WHERE id = 'transfer-6'")], &[Breach::DeadLetter]),
    (&[("depot", "UPDATE callbacks SET at = at + '1 hour' WHERE id = 'transfer-110'")], &[Breach::Together]),
    (&[("shop", "DELETE FROM recalls WHERE id = 'transfer-111'")], &[Breach::RecallUnasked]),
    (&[("shop", "UPDATE recalls SET said = 'SETTLED' WHERE id = 'transfer-111'")], &[Breach::RecallUnasked]),
    (&[("bank", "INSERT INTO effects VALUES ('shop', 'transfer-111', 'REJECTED')")], &[Breach::RecallWithEffect]),
    (&[("agent", "INSERT INTO visits VALUES ('shop', 'transfer-111')")], &[Breach::RecallWithEffect]),
    (&[("shop", "DELETE FROM recalls WHERE id = 'transfer-26'")], &[Breach::Cancel]),
    (&[("shop", "INSERT INTO recalls VALUES ('transfer-4', 'CANCELLED')")], &[Breach::Cancel]),
    (&[("agent", "INSERT INTO visits VALUES ('shop', 'transfer-26')")], &[Breach::Cancel]),
    (&[CONFLICT_111], &[Breach::Issue]),
    // A forgotten answer is given again, once, and may come out otherwise.
    (&[FORGET_32, ANSWER_OTHERWISE, CONFLICT_32], &[]),
    (&[ANSWER_OTHERWISE, CONFLICT_32], &[Breach::Differing, Breach::Issue]),
    (&[FORGET_32, LOSE_ANSWER], &[Breach::AnswerWrites]),
    (&[FORGET_32, DOUBLE_ANSWER], &[Breach::AnswerWrites]),
    // A forgotten refusal may be followed by a deferral, but no deferral by a refusal.
    (&[REASON_AT_SHOP, FORGET_32, CONFLICT_32], &[]),
    (&[FORGET_32, REASON_AT_VAULT, CONFLICT_32], &[Breach::Differing, Breach::DeferredRefused]),
    // A recall that is granted in place of a forgotten verdict must be overruled.
    (&[FORGET, ASK, CONFLICT_BY_RECALL], &[]),
    (&[FORGET, ASK, CONFLICT], &[Breach::Issue]),
    (&[FORGET, CONFLICT_BY_RECALL], &[Breach::Issue]),
    (&[ASK, CONFLICT_BY_RECALL], &[Breach::Issue]),
    (&[FORGET, ASK, RECALL_AT_VAULT, LOSE, CONFLICT_BY_RECALL], &[Breach::Lost]),
    // A posting whose recall was granted and forgotten may be handled.
    (&[FORGET_111, HANDLE_111, CONFLICT_111], &[]),
    (&[FORGET_111, HANDLE_111], &[Breach::Differing, Breach::RecallWithEffect]),
];
