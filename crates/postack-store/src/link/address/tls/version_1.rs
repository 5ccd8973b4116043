//! X.509 version 1 certificates, which the recipe in PostgreSQL's manual makes and rustls does not read.
//!
//! Such a certificate has no extensions, so there is little to check: signatures, dates, and that each issuer may issue.

use rustls::{
    CertificateError, DigitallySignedStruct, Error,
    client::danger::HandshakeSignatureValid,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime},
};
use x509_cert::{
    Certificate, Version,
    der::{
        Decode, Encode, EncodeValue,
        oid::{AssociatedOid, db::rfc5280::ID_KP_SERVER_AUTH},
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints},
    spki::AlgorithmIdentifierOwned,
};

/// The most certificates of the server's chain that are looked at, besides its own.
const INTERMEDIATES: usize = 8;

/// The certificate, if it is of version 1.
pub(super) fn parse(der: &CertificateDer<'_>) -> Option<Certificate> {
    let certificate = Certificate::from_der(der).ok()?;
    let body = &certificate.tbs_certificate;
    (body.version == Version::V1 && body.extensions.is_none()).then_some(certificate)
}

pub(super) fn public_key(certificate: &Certificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    certificate.tbs_certificate.subject_public_key_info.to_der().ok().map(Into::into)
}

/// Checks that a chain of signatures leads from `certificate` to one of `roots`.
pub(super) fn verify_chain(
    certificate: &Certificate,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    now: UnixTime,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<(), Error> {
    let parse_all = |all: &[CertificateDer<'_>]| -> Vec<_> {
        all.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
    };
    let (roots, intermediates) =
        (parse_all(roots), parse_all(intermediates.get(..INTERMEDIATES).unwrap_or(intermediates)));
    check_dates(certificate, now)?;
    if roots.contains(certificate) {
        return Ok(());
    }
    let mut subject = certificate;
    for below in 0..=intermediates.len() {
        let issued = |issuer: &Certificate| check_dates(issuer, now).is_ok() && has_signed(issuer, subject, algorithms);
        // A root of version 1 cannot say that it is an authority. Being in the root file says so.
        let is_old = |root: &Certificate| root.tbs_certificate.version == Version::V1 && is_self_issued(root);
        if roots.iter().any(|root| (is_old(root) || may_issue(root, below)) && issued(root)) {
            return Ok(());
        }
        match intermediates.iter().find(|issuer| may_issue(issuer, below) && issued(issuer)) {
            Some(issuer) => subject = issuer,
            None => break,
        }
    }
    let why = "invalid peer certificate: it is of X.509 version 1, and no chain of current authorities without name \
               constraints leads from it to sslrootcert";
    Err(Error::General(why.into()))
}

pub(super) fn verify_tls12_signature(
    message: &[u8],
    certificate: &Certificate,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let of_scheme = algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    match of_scheme.flat_map(|(_, all)| *all).any(|each| verifies(*each, certificate, message, signed.signature())) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let validity = &certificate.tbs_certificate.validity;
    let [not_before, not_after] =
        [validity.not_before, validity.not_after].map(|time| UnixTime::since_unix_epoch(time.to_unix_duration()));
    match now {
        time if time < not_before => Err(CertificateError::NotValidYetContext { time, not_before }),
        time if time > not_after => Err(CertificateError::ExpiredContext { time, not_after }),
        _ => Ok(()),
    }
}

fn is_self_issued(certificate: &Certificate) -> bool {
    certificate.tbs_certificate.issuer == certificate.tbs_certificate.subject
}

/// Whether `issuer` may vouch for servers through `below` other authorities. A limit that is not understood forbids it.
fn may_issue(issuer: &Certificate, below: usize) -> bool {
    let body = &issuer.tbs_certificate;
    let understood = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID];
    let mut others = body.extensions.iter().flatten().filter(|extension| !understood.contains(&extension.extn_id));
    let (Ok(Some((_, basic))), Ok(usage), Ok(purposes)) =
        (body.get::<BasicConstraints>(), body.get::<KeyUsage>(), body.get::<ExtendedKeyUsage>())
    else {
        return false;
    };
    basic.ca
        && basic.path_len_constraint.is_none_or(|most| below <= most.into())
        && usage.is_none_or(|(_, usage)| usage.key_cert_sign())
        && purposes.is_none_or(|(_, purposes)| purposes.0.contains(&ID_KP_SERVER_AUTH))
        && others.all(|extension| !extension.critical && extension.extn_id != NameConstraints::OID)
}

fn has_signed(issuer: &Certificate, subject: &Certificate, algorithms: &WebPkiSupportedAlgorithms) -> bool {
    let body = &subject.tbs_certificate;
    let (Ok(message), Some(signature)) = (body.to_der(), subject.signature.as_bytes()) else { return false };
    let mut fitting = algorithms.all.iter().filter(|each| is_named(&body.signature, &each.signature_alg_id()));
    body.issuer == issuer.tbs_certificate.subject && fitting.any(|each| verifies(*each, issuer, &message, signature))
}

fn verifies(algorithm: &dyn SignatureVerificationAlgorithm, signer: &Certificate, text: &[u8], proof: &[u8]) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    is_named(&key.algorithm, &algorithm.public_key_alg_id())
        && key.subject_public_key.as_bytes().is_some_and(|key| algorithm.verify_signature(key, text, proof).is_ok())
}

/// rustls knows an algorithm by its identifier's DER, less the outer tag and length.
fn is_named(identifier: &AlgorithmIdentifierOwned, known: &[u8]) -> bool {
    let mut encoded = Vec::new();
    identifier.encode_value(&mut encoded).is_ok() && encoded == known
}
