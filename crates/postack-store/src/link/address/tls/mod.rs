//! libpq's `ssl*` parameters, on rustls.

mod files;
mod verify;
mod version_1;

use std::sync::Arc;

use rustls::{
    ClientConfig, SupportedProtocolVersion,
    sign::SingleCertAndKey,
    version::{TLS12, TLS13},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::verify::Verifier;
use super::string::{Parameters, Parsed};

/// `sslmode`, from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub(super) struct Tls {
    pub(super) mode: Mode,
    pub(super) connector: MakeRustlsConnect,
}

impl Tls {
    /// Reads the certificates and the key, unless no host can use them.
    pub(super) fn read(parameters: &Parameters, has_tcp_host: bool) -> Parsed<Self> {
        let mode = mode(parameters)?;
        let is_used = has_tcp_host && mode != Mode::Disable;
        let sends = [("disable", false), ("allow", true), ("require", true)];
        let sends_certificate = parameters.choice("sslcertmode", &sends)? != Some(false);
        let provider = postack_tls::provider().map_err(|error| error.to_string())?;
        let verifier = Verifier {
            trust: if is_used { files::trust(parameters, mode, &provider)? } else { None },
            check_name: mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let identity = if is_used && sends_certificate { files::identity(parameters, &provider)? } else { None };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions(parameters)?)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = parameters.text("sslsni").is_none_or(|value| value.starts_with('1'));
        Ok(Self { mode, connector: MakeRustlsConnect::new(config) })
    }
}

fn mode(parameters: &Parameters) -> Parsed<Mode> {
    let modes = [
        ("disable", Mode::Disable),
        ("allow", Mode::Allow),
        ("prefer", Mode::Prefer),
        ("require", Mode::Require),
        ("verify-ca", Mode::VerifyCa),
        ("verify-full", Mode::VerifyFull),
    ];
    match (parameters.choice("sslmode", &modes)?, parameters.text("sslrootcert")) {
        (None | Some(Mode::VerifyFull), Some("system")) => Ok(Mode::VerifyFull),
        (_, Some("system")) => Err("sslrootcert=system needs sslmode=verify-full".into()),
        (mode, _) => Ok(mode.unwrap_or(Mode::Prefer)),
    }
}

fn versions(parameters: &Parameters) -> Parsed<Vec<&'static SupportedProtocolVersion>> {
    const NAMES: [&str; 4] = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
    let minor = |keyword, default| {
        let Some(value) = parameters.text(keyword) else { return Ok(default) };
        let found = NAMES.iter().position(|name| name.eq_ignore_ascii_case(value));
        found.ok_or_else(|| format!("{keyword} must be one of {}", NAMES.join(", ")))
    };
    let range = minor("ssl_min_protocol_version", 0)?..=minor("ssl_max_protocol_version", 3)?;
    let versions: Vec<_> =
        [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| range.contains(minor)).map(|pair| pair.1).collect();
    if versions.is_empty() {
        return Err("ssl_min_protocol_version and ssl_max_protocol_version must allow TLSv1.2 or TLSv1.3".into());
    }
    Ok(versions)
}
