//! Ways to spoil the databases of a good run. `transfer-174` has expired and `transfer-3` is cancelled.

use crate::report::Breach;

/// A late result, which is in order only where its posting has been pruned.
pub const STRAY: &str = "INSERT INTO postack.issues (kind, body)
    VALUES ('unknown_posting', '{\"id\": \"transfer-6\", \"header\": {\"consumer\": \"bank\"}}')";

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
    ("shop", "UPDATE answers SET result = '{}'", Breach::Differing),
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
    ("shop", "UPDATE answers SET reason = 'other'", Breach::Differing),
    ("bank", "UPDATE effects SET place = -place", Breach::OutOfOrder),
    ("shop", "UPDATE transfers SET place = -place", Breach::OutOfOrder),
    ("bank", "UPDATE effects SET ended_at = ended_at + '1 hour'", Breach::Together),
    ("shop", "UPDATE transfers SET not_before = not_before + '1 hour'", Breach::Early),
    ("shop", "UPDATE transfers SET expires_at = NULL", Breach::Expiry),
    ("shop", "UPDATE transfers SET expires_at = posted_at", Breach::Expiry),
    ("bank", "INSERT INTO effects VALUES ('shop', 'transfer-174', 'REJECTED')", Breach::Expiry),
    ("shop", "UPDATE cancels SET cancelled = false", Breach::Cancel),
    ("shop", "UPDATE cancels SET cancelled = true", Breach::Cancel),
    ("bank", "INSERT INTO effects VALUES ('shop', 'transfer-3', 'REJECTED')", Breach::Cancel),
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
         VALUES ('unknown_posting', '{\"id\": \"transfer-6\", \"header\": {\"consumer\": \"fund\"}}')",
        Breach::Issue,
    ),
    (
        "kiosk",
        "INSERT INTO postack.issues (kind, body)
         VALUES ('verdict_conflict', '{\"id\": \"transfer-6\", \"header\": {\"consumer\": \"bank\"}}')",
        Breach::Issue,
    ),
];
