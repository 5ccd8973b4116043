//! libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey`, on rustls.

use std::{path::PathBuf, sync::Arc};

use postack_model::{Error, ErrorKind, Result};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres_rustls::MakeRustlsConnect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Default)]
pub(super) struct TlsOptions {
    pub(super) mode: Option<String>,
    pub(super) root_certificate: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

impl TlsOptions {
    pub(super) fn connector(self) -> Result<(Mode, MakeRustlsConnect)> {
        let system = self.root_certificate.as_deref() == Some("system");
        let mode = match self.mode.as_deref() {
            Some("verify-full") => Mode::VerifyFull,
            None if system => Mode::VerifyFull,
            _ if system => return Err(invalid("sslrootcert=system needs sslmode=verify-full")),
            Some("disable") => Mode::Disable,
            Some("allow") => Mode::Allow,
            Some("prefer") | None => Mode::Prefer,
            Some("require") => Mode::Require,
            Some("verify-ca") => Mode::VerifyCa,
            Some(_) => {
                return Err(invalid("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"));
            }
        };
        let file = |given: Option<String>, default| {
            let default = std::env::home_dir().map(|home| home.join(".postgresql").join(default));
            let given = given.filter(|path| !path.is_empty());
            given.map(PathBuf::from).or(default.filter(|path| path.exists())).filter(|_| mode != Mode::Disable)
        };
        let roots = match (file(self.root_certificate, "root.crt").filter(|_| !system), mode) {
            (Some(path), _) => Some(certificates("sslrootcert", &path)?),
            (None, Mode::VerifyFull) => Some(rustls_native_certs::load_native_certs().certs),
            (None, Mode::VerifyCa) => return Err(invalid("sslmode=verify-ca needs sslrootcert")),
            (None, _) => None,
        };
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
        let provider = Arc::new(crypto::ring::default_provider());
        let verifier = Verifier {
            trust: roots.map(|roots| {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                (store, roots)
            }),
            check_name: mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match (file(self.certificate, "postgresql.crt"), file(self.key, "postgresql.key")) {
            (Some(certificate), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(&key).map_err(|error| unreadable("sslkey", &key, error))?;
                builder.with_client_auth_cert(certificates("sslcert", &certificate)?, key).map_err(invalid)?
            }
            (Some(_), None) => return Err(invalid("sslcert needs sslkey")),
            (None, _) => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok((mode, MakeRustlsConnect::new(config)))
    }
}

fn certificates(setting: &str, path: &std::path::Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unreadable(setting, path, "it holds no PEM certificate")),
        outcome => outcome.map_err(|error| unreadable(setting, path, error)),
    }
}

fn unreadable(setting: &str, path: &std::path::Path, why: impl std::fmt::Display) -> Error {
    invalid(format!("cannot read {setting} {}: {why}", path.display()))
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("the database's TLS settings are not valid: {why}"))
}

/// Checks as much as the mode asks for: nothing, the issuer, or the issuer and the host name.
#[derive(Debug)]
struct Verifier {
    trust: Option<(RootCertStore, Vec<CertificateDer<'static>>)>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some((store, roots)) = &self.trust {
            let parsed = ParsedCertificate::try_from(certificate)?;
            match verify_server_cert_signed_by_trust_anchor(&parsed, store, intermediates, now, self.algorithms.all) {
                // A self-signed certificate that is itself named as the root is refused for being a CA. That check comes
                // after the one of its dates.
                Err(rustls::Error::InvalidCertificate(CertificateError::Other(_))) if roots.contains(certificate) => {}
                outcome => outcome?,
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
