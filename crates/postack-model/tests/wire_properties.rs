//! What is written is read back, and whatever is read gives envelopes or issues in bounded memory.

#![cfg(test)]

use postack_model::{
    Ack, AuditEntry, Envelope, IssueKind, Kind, NewIssue, Processing, Reason, Status, Timestamp, limits, wire,
};
use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};

const SUBJECT: &str = "POSTINGS.bank.shop";
const HEAD: &str = r#""header":{"producer":"shop","consumer":"bank"},"id":"order-17""#;

type Read = Vec<Result<Envelope, NewIssue>>;

fn read(body: &[u8]) -> Read {
    wire::read(Kind::Posting, SUBJECT, body, Timestamp::MIN)
}

fn carrying(payload: impl Into<Vec<u8>>) -> Envelope {
    let bare = Envelope::new("shop".parse().unwrap(), "bank".parse().unwrap(), "order-17".parse().unwrap());
    Envelope { payload: payload.into(), ..bare }
}

/// The least posting, with one more member.
fn with(member: &str) -> String {
    format!("{{{HEAD},{member}}}")
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

fn frame_of(element: &str, count: usize) -> String {
    format!("[{}]", vec![element; count].join(","))
}

/// Any characters, and above all those that JSON gives a meaning.
fn text(most: usize) -> impl Strategy<Value = String> {
    let character = prop_oneof![any::<char>(), select(&['"', '\\', '[', ']', '{', '}', ',', '\n', ' ', 'a'][..])];
    vec(character, 0..=most).prop_map(String::from_iter)
}

fn label() -> impl Strategy<Value = String> {
    text(12).prop_map(|text| text.replace(char::is_control, "") + "x")
}

fn name() -> impl Strategy<Value = String> {
    vec(select(&['a', 'z', '0', '9', '_', '-'][..]), 1..=limits::NAME).prop_map(String::from_iter)
}

fn timestamp() -> impl Strategy<Value = Timestamp> {
    let any = (Timestamp::MIN.unix_micros()..=Timestamp::MAX.unix_micros()).prop_map(Timestamp::from_unix_micros);
    prop_oneof![8 => any, 1 => Just(Timestamp::MIN), 1 => Just(Timestamp::MAX)]
}

/// JSON as text, so that it has spellings that a round trip through a parser would change.
fn json() -> impl Strategy<Value = String> {
    let odd = &["null", "true", "-0", "1.50", "1E999", "18446744073709551616", r#""\ud800""#, r#""\u0000\/""#][..];
    let string = || text(8).prop_map(|text| serde_json::to_string(&text).unwrap());
    prop_oneof![select(odd).prop_map(String::from), string()].prop_recursive(4, 16, 4, move |inner| {
        let member = (string(), inner.clone()).prop_map(|(name, value)| format!("{name} :{value}"));
        prop_oneof![
            vec(inner, 0..4).prop_map(|items| format!("[{}]", items.join(",\n"))),
            vec(member, 0..4).prop_map(|members| format!("{{ {}}}", members.join(","))),
        ]
    })
}

fn payload() -> impl Strategy<Value = Vec<u8>> {
    let space = || select(&["", " ", "\n", "\t", "\r", "\x0c"][..]);
    prop_oneof![
        vec(any::<u8>(), 0..64),
        json().prop_map(String::into_bytes),
        (space(), json(), space()).prop_map(|(before, json, after)| format!("{before}{json}{after}").into_bytes()),
        (62..68_usize).prop_map(|depth| nested(depth).into_bytes()),
    ]
}

fn audit_entry() -> impl Strategy<Value = AuditEntry> {
    // An upper-case author is never the reader, whose own entries are dropped.
    (timestamp(), label(), option::of(label()), any::<Option<u32>>()).prop_map(|(at, action, detail, count)| {
        let entry = serde_json::json!({"at": at, "by": "Sender", "action": action, "detail": detail, "count": count});
        serde_json::from_value(entry).unwrap()
    })
}

fn envelope() -> impl Strategy<Value = Envelope> {
    let acks = select(&[Ack::Nacked, Ack::AckedPosting, Ack::AckedResult][..]);
    let verdicts = select(&[Processing::Pending, Processing::Ok, Processing::Rejected][..]);
    let no_nul = || text(8).prop_map(|text| text.replace('\0', ""));
    let labels = proptest::array::uniform4(option::of(label()));
    let times = proptest::array::uniform4(option::of(timestamp()));
    let extras = (btree_map(no_nul(), no_nul(), 0..3), vec(audit_entry(), 0..3), any::<u32>(), any::<[bool; 3]>());
    (label(), acks, verdicts, payload(), labels, times, extras).prop_map(
        |(
            id,
            ack,
            processing,
            payload,
            labels,
            times,
            (metadata, audit, replays, [result_pruned, recall, deferred]),
        )| {
            let [message_type, digest, key, reason] = labels;
            let [inception_datum, last_datum, not_before, expires_at] = times;
            Envelope {
                id: id.parse().unwrap(),
                status: Status::new(ack, processing),
                reason: reason.filter(|_| processing == Processing::Rejected).as_deref().map(Reason::from),
                audit: audit.into_iter().collect(),
                replays,
                inception_datum,
                last_datum,
                message_type,
                metadata,
                digest,
                key,
                not_before,
                expires_at,
                result_pruned,
                recall,
                deferred,
                waiting: deferred.then(|| "deferred".into()),
                ..carrying(payload)
            }
        },
    )
}

/// Bad in any way that leaves its brackets and quotes paired. Otherwise nothing says where its neighbours begin.
fn bad_envelope() -> impl Strategy<Value = Vec<u8>> {
    let members =
        &[r#""v":2"#, r#""replays":-1"#, r#""id":"twice""#, r#""payload":nul"#, r#""payload_base64":"!""#][..];
    prop_oneof![
        json().prop_map(String::into_bytes),
        select(members).prop_map(|member| with(member).into_bytes()),
        (65..2000_usize).prop_map(|depth| with(&format!(r#""payload":{}"#, nested(depth))).into_bytes()),
        Just(wire::write(&Envelope { producer: "other".parse().unwrap(), ..carrying("") })),
        Just(b"{\"id\":\"\xff\0\"}".to_vec()),
        Just(Vec::new()),
    ]
}

/// Each envelope can be passed on unchanged, and each issue can be stored.
fn assert_usable(body: &[u8]) {
    let outcomes = read(body);
    assert!(!outcomes.is_empty() || body.iter().filter(|byte| !byte.is_ascii_whitespace()).eq(b"[]"));
    for outcome in outcomes {
        match outcome {
            Ok(envelope) => assert_eq!(read(&wire::write(&envelope)), [Ok(envelope)]),
            Err(issue) => {
                assert!((1..=limits::ERROR).contains(&issue.detail.len()) && !issue.detail.contains(char::is_control));
                assert!(memchr::memmem::find(body, &issue.body).is_some());
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(17),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_envelope_comes_back_the_same(
        envelope in envelope(),
        (producer, consumer) in (name(), name()),
        kind in select(&[Kind::Posting, Kind::Result][..]),
    ) {
        let envelope = Envelope { producer: producer.parse()?, consumer: consumer.parse()?, ..envelope };
        let (reader, sender) = envelope.route(kind);
        let subject = kind.subject(reader.as_str(), sender.as_str());
        prop_assert_eq!(wire::read(kind, &subject, &wire::write(&envelope), Timestamp::MIN), [Ok(envelope)]);
    }

    #[test]
    fn json_travels_verbatim(json in json()) {
        let body = String::from_utf8(wire::write(&carrying(json.clone())))?;
        let member = format!(r#""payload":{json},"#);
        prop_assert!(body.contains(&member));
    }

    #[test]
    fn frames_carry_every_envelope_in_order_within_their_size(envelopes in vec(envelope(), 0..6), size in 0..4000_usize) {
        let mut next = 0;
        for frame in wire::frames(&envelopes, size) {
            prop_assert_eq!(frame.envelopes.start, next);
            prop_assert!(frame.body.len() <= size || frame.envelopes.len() == 1);
            next = frame.envelopes.end;
            prop_assert_eq!(read(&frame.body), envelopes[frame.envelopes].iter().cloned().map(Ok).collect::<Read>());
        }
        prop_assert_eq!(next, envelopes.len());
    }

    #[test]
    fn any_bytes_give_envelopes_or_issues(body in prop_oneof![payload(), text(40).prop_map(|text| format!("[{text}").into_bytes())]) {
        assert_usable(&body);
    }

    #[test]
    fn any_json_in_any_field_gives_an_envelope_or_an_issue(json in json()) {
        for field in ["v", "status", "replays", "last_datum", "payload", "audit", "type", "metadata", "unknown"] {
            assert_usable(with(&format!(r#""{field}":{json}"#)).as_bytes());
        }
    }

    #[test]
    fn a_damaged_body_gives_envelopes_or_issues(
        envelopes in vec(envelope(), 1..3),
        edits in vec((any::<Index>(), 0..3_usize, vec(prop_oneof![any::<u8>(), select(&b"\"\\[]{},:0"[..])], 0..3)), 8),
    ) {
        let whole = wire::frames(&envelopes, limits::BODY).remove(0).body;
        for (at, cut, inserted) in edits {
            let (before, after) = whole.split_at(at.index(whole.len()));
            assert_usable(&[before, &inserted, &after[cut.min(after.len())..]].concat());
            assert_usable(before);
        }
    }

    #[test]
    fn a_bad_envelope_spoils_no_neighbour(good in vec(envelope(), 1..3), bad in bad_envelope(), at in any::<Index>()) {
        let at = at.index(good.len() + 1);
        let mut elements: Vec<_> = good.iter().map(wire::write).collect();
        elements.insert(at, bad.clone());
        let mut outcomes = read(&[&b"["[..], &elements.join(&b','), b"]"].concat());
        prop_assert_eq!(outcomes.remove(at).map_err(|issue| issue.body), Err(bad));
        prop_assert_eq!(outcomes, good.into_iter().map(Ok).collect::<Read>());
    }
}

#[test]
fn a_payload_travels_in_the_field_that_its_bytes_call_for() {
    let (deepest, too_deep) = (nested(64), nested(65));
    let (verbatim, encoded) = ([true, false], [false, true]);
    for (payload, fields) in [
        ("", [false; 2]),
        ("null", verbatim),
        (&deepest, verbatim),
        (&too_deep, encoded),
        (" 1", encoded),
        ("1\n", encoded),
    ] {
        let body = wire::write(&carrying(payload));
        let object: serde_json::Value = serde_json::from_slice(&body).unwrap();
        assert_eq!(["payload", "payload_base64"].map(|field| object.get(field).is_some()), fields, "{payload:?}");
        assert_eq!(read(&body), [Ok(carrying(payload))]);
    }
}

/// Reads `body`, and holds the peak of allocated memory to `times` its size.
#[track_caller]
fn read_within(times: usize, body: &str) -> Read {
    let mut outcomes = Vec::new();
    let peak = allocation_counter::measure(|| outcomes = read(body.as_bytes())).bytes_max;
    let allowed = times * body.len() + (64 << 10);
    assert!(
        peak <= allowed as u64,
        "{} bytes took {peak} to read: {}",
        body.len(),
        &body[..body.floor_char_boundary(90)]
    );
    outcomes
}

#[track_caller]
fn assert_refused(body: &str, cause: &str) {
    let [Err(issue)] = &read_within(3, body)[..] else { panic!("it was not refused as a whole") };
    assert_eq!(issue.kind, IssueKind::Malformed);
    assert!(issue.detail.contains(cause), "{}", issue.detail);
    assert!(issue.body == body.as_bytes());
}

#[test]
fn a_body_is_read_up_to_its_limit() {
    let padded = |size: usize| format!("{{{HEAD}}}") + &" ".repeat(size - HEAD.len() - 2);
    assert_eq!(read_within(0, &padded(limits::BODY)), [Ok(carrying(""))]);
    assert_refused(&padded(limits::BODY + 1), "the body has");
}

#[test]
fn a_payload_is_read_up_to_its_limit() {
    let sized = |size: usize| with(&format!(r#""payload":"{}""#, "a".repeat(size - 2)));
    assert_eq!(read_within(1, &sized(limits::PAYLOAD))[0].as_ref().unwrap().payload.len(), limits::PAYLOAD);
    assert_refused(&sized(limits::PAYLOAD + 1), "the payload has");
    assert_refused(
        &with(&format!(r#""payload_base64":"{}""#, "AAAA".repeat(limits::PAYLOAD / 3 + 1))),
        "the payload has",
    );
}

#[test]
fn a_frame_holds_a_thousand_envelopes_and_no_more() {
    let frames = wire::frames(&vec![carrying(""); 1001], limits::BODY);
    assert_eq!(frames.iter().map(|frame| read(&frame.body).iter().flatten().count()).collect::<Vec<_>>(), [1000, 1]);
    assert_refused(&frame_of(&format!("{{{HEAD}}}"), 1001), "more than 1000");
    assert_refused(&frame_of("0", 500_000), "more than 1000");
}

#[test]
fn deep_nesting_is_refused_in_a_payload_and_overflows_no_stack_elsewhere() {
    for depth in [65, 200_000] {
        assert_refused(&with(&format!(r#""payload":{}"#, nested(depth))), "levels deep");
    }
    assert_refused(&"[".repeat(200_000), "not one whole JSON array");
    for field in ["unknown", "audit"] {
        assert!(matches!(read_within(3, &with(&format!(r#""{field}":{}"#, nested(200_000))))[..], [Ok(_)]));
    }
}

#[test]
fn metadata_is_read_up_to_its_limit_however_it_is_spelt() {
    let sized = |size: usize| with(&format!(r#""metadata":{{"k":"{}"}}"#, r"\u0001".repeat(size - 1)));
    assert!(matches!(read_within(3, &sized(limits::METADATA))[..], [Ok(_)]));
    assert_refused(&sized(limits::METADATA + 1), "the metadata has");
    let many: Vec<_> = (0..100_000).map(|name| format!(r#""{name}":"""#)).collect();
    assert_refused(&with(&format!(r#""metadata":{{{}}}"#, many.join(","))), "the metadata is over");
}

#[test]
fn a_huge_audit_is_cut_down_and_says_how_much_it_left_out() {
    for entry in [r#"{"action":"failed"}"#, "0"] {
        let outcomes = read_within(0, &with(&format!(r#""audit":{}"#, frame_of(entry, 20_000))));
        let kept: Vec<_> = outcomes[0].as_ref().unwrap().audit.entries().collect();
        assert_eq!(kept.len(), limits::TRAIL);
        assert_eq!(kept.iter().map(|entry| entry.count.unwrap_or(1)).sum::<u32>(), 20_000);
    }
}

/// A parser's error quotes the string that it did not expect, and spells each of these characters in six bytes.
#[test]
fn a_huge_string_in_any_field_is_read_in_bounded_memory() {
    let huge = format!("\"{}\"", "\x7f".repeat(100_000));
    assert_refused(&format!(r#"{{"header":{huge}}}"#), "a string of 100000 bytes");
    for field in ["status", "replays", "result_pruned", "metadata"] {
        assert_refused(&with(&format!(r#""{field}":{huge}"#)), "a string of 100000 bytes");
    }
    for (field, cause) in [("last_datum", "RFC 3339"), ("type", "the type has"), ("payload_base64", "not base64")] {
        assert_refused(&with(&format!(r#""{field}":{huge}"#)), cause);
    }
    for audit in [huge.clone(), format!("[{huge}]"), format!(r#"[{{"action":"omitted","count":{huge}}}]"#)] {
        let outcomes = read_within(3, &with(&format!(r#""audit":{audit}"#)));
        assert_eq!(outcomes[0].as_ref().unwrap().audit.entries().next().unwrap().action, "unreadable");
    }
}
