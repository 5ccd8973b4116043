//! Ways to spoil the databases of a good run. Of the shop's postings, `transfer-174` has expired, `transfer-167` is
//! cancelled, `transfer-4` went to the vault, and so did `transfer-5` and `transfer-10` under one key.

use crate::report::Breach;

/// A late result, which is in order only where its posting has been pruned.
pub const STRAY: &str = "INSERT INTO postack.issues (kind, body)
    VALUES ('unknown_posting', '{\"id\": \"transfer-7\", \"header\": {\"consumer\": \"bank\"}}')";

/// At which participant, what is done, and the only breach that it makes.
pub const SPOILS: &[(&str, &str, Breach)] = &[
    ("bank", "DELETE FROM effects", Breach::Lost),
    ("bank", "DELETE FROM postack.inbox", Breach::Lost),
    ("shop", "DELETE FROM postack.outbox", Breach::Lost),
    ("bank", "INSERT INTO effects SELECT * FROM effects WHERE key IS NULL LIMIT 1", Breach::Doubled),
    ("bank", "INSERT INTO effects VALUES ('shop', 'stray', 'OK', '{}')", Breach::Invented),
    ("bank", "UPDATE postack.inbox SET payload = 'other'", Breach::Altered),
    ("shop", "UPDATE transfers SET consumer = 'other'", Breach::Altered),
    ("shop", "UPDATE postack.outbox SET processing = 'REJECTED'", Breach::Differing),
    ("bank", "UPDATE postack.inbox SET result = 'other'", Breach::Differing),
    ("bank", "UPDATE effects SET verdict = 'REJECTED'", Breach::Differing),
    ("shop", "UPDATE answers SET result = '{}' WHERE NOT pruned", Breach::Differing),
    ("shop", "UPDATE postack.outbox SET processing = 'PENDING'", Breach::Unsettled),
    ("bank", "UPDATE postack.inbox SET ack = 'ACKED_POSTING'", Breach::Unsettled),
    ("shop", "DELETE FROM answers", Breach::ResultUnhandled),
    ("shop", "INSERT INTO answers SELECT * FROM answers LIMIT 1", Breach::ResultDoubled),
    ("shop", "INSERT INTO ledger VALUES (1)", Breach::Money),
    ("bank", "INSERT INTO ledger VALUES (1)", Breach::Money),
    ("shop", "UPDATE postack.outbox SET delivery = 'DEAD_LETTER'", Breach::DeadLetter),
    ("shop", "UPDATE postack.outbox SET result_handler = 'DEAD_LETTER'", Breach::DeadLetter),
    ("bank", "UPDATE postack.inbox SET delivery = 'DEAD_LETTER'", Breach::DeadLetter),
    ("shop", "INSERT INTO postack.issues (kind) VALUES ('any')", Breach::Issue),
    ("bank", "INSERT INTO postack.issues (kind) VALUES ('any')", Breach::Issue),
    ("bank", "UPDATE effects SET payload = '{}'", Breach::Altered),
    ("bank", "UPDATE effects SET key = 'other'", Breach::Altered),
    ("shop", "UPDATE answers SET reason = 'other' WHERE id = 'transfer-4'", Breach::Differing),
    ("bank", "UPDATE effects SET place = -place", Breach::OutOfOrder),
    ("shop", "UPDATE transfers SET place = -place", Breach::OutOfOrder),
    ("bank", "UPDATE effects SET ended_at = ended_at + '1 hour'", Breach::Together),
    ("shop", "UPDATE transfers SET not_before = not_before + '1 hour'", Breach::Early),
    ("shop", "UPDATE transfers SET expires_at = NULL", Breach::Expiry),
    ("shop", "UPDATE transfers SET expires_at = posted_at", Breach::Expiry),
    ("bank", "INSERT INTO effects VALUES ('shop', 'transfer-174', 'REJECTED')", Breach::Expiry),
    ("shop", "UPDATE cancels SET cancelled = false", Breach::Cancel),
    ("shop", "UPDATE cancels SET cancelled = true", Breach::Cancel),
    ("bank", "INSERT INTO effects VALUES ('shop', 'transfer-167', 'REJECTED')", Breach::Cancel),
    ("shop", "UPDATE answers SET pruned = true, result = NULL WHERE consumer = 'bank'", Breach::PrunedMark),
    ("shop", "UPDATE answers SET pruned = true WHERE consumer = 'trust'", Breach::PrunedMark),
    // Where the views are pruned.
    ("trust", "DELETE FROM effects", Breach::Lost),
    ("trust", "INSERT INTO effects SELECT * FROM effects WHERE key IS NULL LIMIT 1", Breach::Doubled),
    ("trust", "UPDATE effects SET payload = '{}'", Breach::Altered),
    ("kiosk", "UPDATE answers SET result = NULL WHERE consumer = 'trust'", Breach::Differing),
    ("kiosk", "INSERT INTO answers SELECT * FROM answers LIMIT 1", Breach::ResultDoubled),
    ("shop", STRAY, Breach::Issue),
    (
        "kiosk",
        "INSERT INTO postack.issues (kind, body)
         VALUES ('unknown_posting', '{\"id\": \"never-sent\", \"header\": {\"consumer\": \"bank\"}}')",
        Breach::Issue,
    ),
    (
        "kiosk",
        "INSERT INTO postack.issues (kind, body)
         VALUES ('unknown_posting', '{\"id\": \"transfer-7\", \"header\": {\"consumer\": \"fund\"}}')",
        Breach::Issue,
    ),
    (
        "kiosk",
        "INSERT INTO postack.issues (kind, body)
         VALUES ('verdict_conflict', '{\"id\": \"transfer-7\", \"header\": {\"consumer\": \"bank\"}}')",
        Breach::Issue,
    ),
];

/// At which participant, and what is done.
pub type Change = (&'static str, &'static str);

pub const FORGET: Change = (
    "shop",
    "INSERT INTO forgotten SELECT consumer, id, processing, encode(result, 'escape') FROM postack.outbox
     WHERE id IN ('transfer-4', 'transfer-5')",
);
const JUDGE_OTHERWISE: Change = (
    "vault",
    "INSERT INTO ledger SELECT (payload ->> 'amount')::BIGINT * CASE verdict WHEN 'OK' THEN -1 ELSE 1 END
     FROM effects WHERE (producer, id) = ('shop', 'transfer-4');
     UPDATE effects SET verdict = CASE verdict WHEN 'OK' THEN 'REJECTED' ELSE 'OK' END
     WHERE (producer, id) = ('shop', 'transfer-4');
     UPDATE postack.inbox SET processing = CASE processing WHEN 'OK' THEN 'REJECTED' ELSE 'OK' END
     WHERE (producer, id) = ('shop', 'transfer-4')",
);
const ALARM: Change =
    ("shop", "INSERT INTO postack.issues (kind, subject) VALUES ('disagreement', 'RESULTS.shop.vault')");
const END_ALARM: Change = ("shop", "UPDATE postack.issues SET resolved_at = now()");
pub const CONFLICT: Change =
    ("shop", "INSERT INTO postack.issues (kind, body) VALUES ('verdict_conflict', '{\"id\": \"transfer-4\"}')");
pub const LOSE: Change = ("vault", "DELETE FROM effects WHERE (producer, id) = ('shop', 'transfer-4')");
const DOUBLE: Change = ("vault", "INSERT INTO effects SELECT * FROM effects WHERE id = 'transfer-4'");
const SET_DEADLINE: Change = ("shop", "UPDATE transfers SET expires_at = posted_at + '1 hour' WHERE id = 'transfer-4'");
const EXPIRE: Change = (
    "vault",
    "INSERT INTO ledger SELECT -(payload ->> 'amount')::BIGINT
     FROM effects WHERE (producer, id, verdict) = ('shop', 'transfer-4', 'OK');
     UPDATE postack.inbox SET processing = 'REJECTED', result = '', reason = 'expired'
     WHERE (producer, id) = ('shop', 'transfer-4')",
);
const DELAY_5: Change = ("vault", "UPDATE effects SET place = 1e9 WHERE (producer, id) = ('shop', 'transfer-5')");
const DELAY_10: Change = ("vault", "UPDATE effects SET place = 1e9 WHERE (producer, id) = ('shop', 'transfer-10')");

/// What a failover excuses and what it does not: changes made together, and all the breaches that they make.
pub const FAILOVER_SPOILS: &[(&[Change], &[Breach])] = &[
    (&[FORGET], &[]),
    (&[FORGET, LOSE], &[Breach::Lost]),
    (&[FORGET, DOUBLE], &[Breach::Doubled]),
    (&[FORGET, JUDGE_OTHERWISE, CONFLICT], &[]),
    (&[FORGET, JUDGE_OTHERWISE], &[Breach::Differing, Breach::Money]),
    (&[JUDGE_OTHERWISE, CONFLICT], &[Breach::Differing, Breach::Money, Breach::Issue]),
    (
        &[FORGET, ("shop", "UPDATE forgotten SET result = 'other'"), JUDGE_OTHERWISE, CONFLICT],
        &[Breach::Differing, Breach::Money],
    ),
    (&[FORGET, JUDGE_OTHERWISE, CONFLICT, LOSE], &[Breach::Lost]),
    (&[FORGET, JUDGE_OTHERWISE, CONFLICT, ("vault", "INSERT INTO ledger VALUES (1)")], &[Breach::Money]),
    (
        &[FORGET, JUDGE_OTHERWISE, CONFLICT, ("vault", "UPDATE effects SET result = '{}' WHERE id = 'transfer-4'")],
        &[Breach::Differing],
    ),
    (&[FORGET, CONFLICT], &[Breach::Issue]),
    (&[ALARM, END_ALARM], &[Breach::Issue]),
    (&[FORGET, ALARM], &[Breach::Issue]),
    (&[FORGET, ALARM, END_ALARM], &[]),
    (&[FORGET, JUDGE_OTHERWISE, CONFLICT, ALARM], &[]),
    (&[FORGET, SET_DEADLINE, CONFLICT], &[]),
    (&[SET_DEADLINE, CONFLICT], &[Breach::Issue]),
    (&[FORGET, SET_DEADLINE, EXPIRE, LOSE, CONFLICT], &[Breach::Lost]),
    (&[FORGET, DELAY_5], &[]),
    (&[DELAY_5], &[Breach::OutOfOrder]),
    (&[FORGET, DELAY_10], &[Breach::OutOfOrder]),
];
