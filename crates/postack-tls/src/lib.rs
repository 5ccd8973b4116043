//! The cryptography behind postack's TLS connections.
//!
//! rustls panics when it is left to pick a provider and the program has two, or none. So postack always names one.
//! Applications depend on `postack`; this crate makes no promise of its own between versions.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{Error, ErrorKind, Result};
use rustls::{RootCertStore, crypto::CryptoProvider};

/// The provider that the program has installed as its default, or else the one that postack was built with.
pub fn provider() -> Result<Arc<CryptoProvider>> {
    CryptoProvider::get_default().cloned().or_else(|| built_in().map(Arc::new)).ok_or_else(|| {
        Error::new(ErrorKind::Invalid, "postack has no cryptography: turn on its feature `ring` or `aws-lc-rs`")
    })
}

/// The system's root certificates. Loading them takes far longer than a handshake, so connections share them for some
/// minutes.
pub fn system_roots() -> Arc<RootCertStore> {
    const FRESH: Duration = Duration::from_secs(300);
    static LOADED: Mutex<Option<(Instant, Arc<RootCertStore>)>> = Mutex::new(None);
    let mut loaded = LOADED.lock();
    if let Some((_, roots)) = loaded.as_ref().filter(|(at, roots)| at.elapsed() < FRESH && !roots.is_empty()) {
        return roots.clone();
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    loaded.insert((Instant::now(), Arc::new(roots))).1.clone()
}

/// `aws-lc-rs` wins over `ring`, because nobody gets it without asking.
fn built_in() -> Option<CryptoProvider> {
    std::cfg_select! {
        feature = "aws-lc-rs" => Some(rustls::crypto::aws_lc_rs::default_provider()),
        feature = "ring" => {
            #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
            let provider = rustls::crypto::ring::default_provider();
            Some(provider)
        }
        _ => None,
    }
}
