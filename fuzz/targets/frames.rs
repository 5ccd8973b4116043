//! Bodies from the broker: nothing panics, each issue can be stored, and each envelope is written and read back.

#![no_main]

use postack_model::{Kind, Timestamp, limits, wire};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for (kind, subject) in [(Kind::Posting, "POSTINGS.bank.shop"), (Kind::Result, "RESULTS.shop.bank")] {
        let read = |body: &[u8]| wire::read(kind, subject, body, Timestamp::MIN);
        for outcome in read(body) {
            match outcome {
                Ok(envelope) => assert_eq!(read(&wire::write(&envelope)), [Ok(envelope)]),
                Err(issue) => {
                    assert!((1..=limits::ERROR).contains(&issue.detail.len()));
                    assert!(!issue.detail.contains(char::is_control));
                }
            }
        }
    }
});
