//! Checks as much of a server's certificate as the mode asks for: nothing, the issuer, or the issuer and the name.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate,
    der::{Decode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::{NameConstraints, SubjectAltName, name::GeneralName},
};

use super::version_1;

#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) trust: Option<Trust>,
    pub(super) check_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) store: Arc<RootCertStore>,
    /// The root file's certificates. There are none if the roots are the system's.
    pub(super) roots: Vec<CertificateDer<'static>>,
    pub(super) revocation: Option<Arc<WebPkiServerVerifier>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let named = if let Some(old) = version_1::parse(certificate) {
            if trust.revocation.is_some() {
                return Err(Error::General("sslcrl cannot be applied to the server's version 1 certificate".into()));
            }
            version_1::verify_chain(&old, intermediates, &trust.roots, now, &self.algorithms)?;
            let presented = common_name(&old).into_iter().map(str::to_owned).collect();
            Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented }.into())
        } else {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let all = self.algorithms.all;
            match verify_server_cert_signed_by_trust_anchor(&parsed, &trust.store, intermediates, now, all) {
                // A self-signed certificate that is itself named as the root is refused for being a CA. That check comes
                // after the one of its dates.
                Err(Error::InvalidCertificate(CertificateError::Other(_))) if trust.roots.contains(certificate) => {}
                outcome => outcome?,
            }
            match trust.revocation.as_ref().map(|it| it.verify_server_cert(certificate, intermediates, name, ocsp, now))
            {
                // That verifier comes to the name last.
                None
                | Some(Ok(_) | Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }))) => {}
                Some(Err(error)) => return Err(error),
            }
            verify_server_name(&parsed, name)
        };
        match named {
            Err(error) if self.check_name && !trust.takes_as_libpq(certificate, intermediates, name) => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match version_1::parse(certificate) {
            Some(old) => version_1::verify_tls12_signature(message, &old, signature, &self.algorithms),
            None => crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match version_1::parse(certificate).as_ref().and_then(version_1::public_key) {
            Some(key) => crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms),
            None => crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Trust {
    /// libpq also finds the host in the common name, if no alternative name is of the host's kind, and finds an IP
    /// address among the DNS names. rustls does neither, and so has not held such names against name constraints.
    fn takes_as_libpq(&self, certificate: &[u8], intermediates: &[CertificateDer<'_>], host: &ServerName<'_>) -> bool {
        let is_free = |der: &[u8]| {
            Certificate::from_der(der).is_ok_and(|it| matches!(it.tbs_certificate.get::<NameConstraints>(), Ok(None)))
        };
        if self.roots.is_empty()
            || self.store.roots.iter().any(|root| root.name_constraints.is_some())
            || !intermediates.iter().all(|der| is_free(der))
        {
            return false;
        }
        let Ok(certificate) = Certificate::from_der(certificate) else { return false };
        let Ok(alternatives) = certificate.tbs_certificate.get::<SubjectAltName>() else { return false };
        let alternatives = alternatives.map(|(_, names)| names.0).unwrap_or_default();
        let (is_address, host) = (matches!(host, ServerName::IpAddress(_)), host.to_str());
        let has_own_kind = alternatives.iter().any(|name| match name {
            GeneralName::IpAddress(_) => is_address,
            GeneralName::DnsName(_) => !is_address,
            _ => false,
        });
        alternatives
            .iter()
            .any(|name| matches!(name, GeneralName::DnsName(name) if is_address && name.as_str() == host))
            || (!has_own_kind && common_name(&certificate).is_some_and(|name| covers(name, &host)))
    }
}

fn common_name(certificate: &Certificate) -> Option<&str> {
    let mut attributes = certificate.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
    str::from_utf8(attributes.find(|attribute| attribute.oid == COMMON_NAME)?.value.value()).ok()
}

/// A leading `*` stands for one label.
fn covers(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => !domain.is_empty() && domain.eq_ignore_ascii_case(rest),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
