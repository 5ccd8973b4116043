//! Something that arrived and cannot be right.

use crate::{Envelope, Kind, limits, status::words, text::one_line, wire};

words! {
    /// What is wrong with a message that was kept as an issue.
    IssueKind {
        /// It is not a valid envelope or frame.
        Malformed = "malformed",
        /// Its `v` is not one that this version reads.
        UnknownVersion = "unknown_version",
        /// Its header disagrees with its subject.
        WrongSubject = "wrong_subject",
        /// It is a result for a posting that the outbox does not hold.
        UnknownPosting = "unknown_posting",
        /// It is a result from another participant than the addressee.
        WrongConsumer = "wrong_consumer",
        /// It is a result for other content than the outbox holds.
        DigestMismatch = "digest_mismatch",
        /// It is a result at odds with the stored verdict.
        VerdictConflict = "verdict_conflict",
        /// It is a posting that reuses an id for other content.
        IdConflict = "id_conflict",
        /// The outbox and a consumer's inbox differ.
        Disagreement = "disagreement",
        /// Instances on two databases use one name.
        SecondDatabase = "second_database",
    }
}

/// An issue that is yet to be stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewIssue {
    /// What is wrong.
    pub kind: IssueKind,
    /// The broker subject that it came on.
    pub subject: String,
    /// The same, for a person.
    pub detail: String,
    /// The offending bytes.
    pub body: Vec<u8>,
}

impl NewIssue {
    /// An issue in these words.
    pub fn new(kind: IssueKind, subject: &str, detail: &str, body: &[u8]) -> Self {
        Self { kind, subject: one_line(subject, 512), detail: one_line(detail, limits::ERROR), body: body.to_vec() }
    }

    /// An issue with a well-formed envelope that travelled as `travelled`.
    pub fn about(kind: IssueKind, envelope: &Envelope, travelled: Kind) -> Self {
        let Envelope { id, producer, consumer, .. } = envelope;
        let detail = match kind {
            IssueKind::UnknownPosting => format!("{consumer} answered \"{id}\", which is not in the outbox"),
            IssueKind::WrongConsumer => format!("{consumer} answered \"{id}\", which was posted to another consumer"),
            IssueKind::DigestMismatch => format!("{consumer} answered \"{id}\" for other content than was posted"),
            IssueKind::VerdictConflict => {
                format!(
                    "{consumer} answered \"{id}\" with {}, at odds with the stored verdict or answer",
                    envelope.status.processing
                )
            }
            IssueKind::IdConflict => format!("{producer} posted \"{id}\" again with other content"),
            _ => format!("\"{id}\" is {kind}"),
        };
        let (reader, sender) = envelope.route(travelled);
        Self::new(kind, &travelled.subject(reader.as_str(), sender.as_str()), &detail, &wire::write(envelope))
    }
}
