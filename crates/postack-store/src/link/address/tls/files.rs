//! Roots, revocation lists, and our own certificate and key.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    RootCertStore,
    client::WebPkiServerVerifier,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use super::{Mode, Parameters, Parsed, verify::Trust, version_1};

/// Whom the server's certificate must come from, if it is to be checked.
pub(super) fn trust(parameters: &Parameters, mode: Mode, provider: &Arc<CryptoProvider>) -> Parsed<Option<Trust>> {
    let is_system = parameters.text("sslrootcert") == Some("system");
    let (store, roots) = match (file(parameters, "sslrootcert", "root.crt").filter(|_| !is_system), mode) {
        (Some(path), _) => {
            let roots = all("sslrootcert", &path)?;
            (store_of(&roots), roots)
        }
        (None, Mode::VerifyFull) => (postack_tls::system_roots(), Vec::new()),
        (None, Mode::VerifyCa) => return Err("sslmode=verify-ca needs sslrootcert".into()),
        (None, _) => return Ok(None),
    };
    let lists = revocation_lists(parameters)?;
    let revocation = (!lists.is_empty()).then(|| {
        let builder = WebPkiServerVerifier::builder_with_provider(store.clone(), provider.clone());
        let built = builder.with_crls(lists).enforce_revocation_expiration().build();
        built.map_err(|error| format!("sslcrl, sslcrldir and root.crl must hold version 2 revocation lists: {error}"))
    });
    Ok(Some(Trust { store, roots, revocation: revocation.transpose()? }))
}

/// Our certificate, if there is one. As in libpq, a certificate file that does not exist means none.
pub(super) fn identity(parameters: &Parameters, provider: &CryptoProvider) -> Parsed<Option<CertifiedKey>> {
    let is_there = |path: &PathBuf| path.try_exists().unwrap_or(true);
    let Some(path) = file(parameters, "sslcert", "postgresql.crt").filter(is_there) else { return Ok(None) };
    let chain: Vec<CertificateDer<'_>> = all("sslcert", &path)?;
    let path = file(parameters, "sslkey", "postgresql.key").ok_or("sslcert needs sslkey")?;
    let key = PrivateKeyDer::from_pem_file(&path).map_err(|error| unreadable("sslkey", &path, error))?;
    let key = provider.key_provider.load_private_key(key).map_err(|error| unreadable("sslkey", &path, error))?;
    let identity = CertifiedKey::new(chain, key);
    match identity.cert.first().and_then(version_1::parse) {
        Some(certificate) if version_1::public_key(&certificate).as_deref() == identity.key.public_key().as_deref() => {
        }
        _ => identity.keys_match().map_err(|error| format!("sslcert does not go with sslkey: {error}"))?,
    }
    Ok(Some(identity))
}

fn revocation_lists(parameters: &Parameters) -> Parsed<Vec<CertificateRevocationListDer<'static>>> {
    let (mut lists, folder) = (Vec::new(), parameters.text("sslcrldir").map(Path::new));
    if let Some(folder) = folder {
        let wrong = |error| unreadable("sslcrldir", folder, error);
        for entry in folder.read_dir().map_err(wrong)? {
            let path = entry.map_err(wrong)?.path();
            // `openssl rehash` names the lists HASH.r0, HASH.r1 and so on.
            let number = path.extension().and_then(|extension| extension.to_str()?.strip_prefix('r'));
            if number.is_some_and(|number| number.parse::<u32>().is_ok()) {
                lists.extend(all("sslcrldir", &path)?);
            }
        }
        if lists.is_empty() {
            return Err(unreadable("sslcrldir", folder, "it holds no list under a name that `openssl rehash` gives"));
        }
    }
    let is_read = folder.is_none() || parameters.text("sslcrl").is_some();
    if let Some(path) = file(parameters, "sslcrl", "root.crl").filter(|_| is_read) {
        lists.extend(all("sslcrl", &path)?);
    }
    Ok(lists)
}

fn store_of(roots: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    Arc::new(store)
}

/// The file that `keyword` names, or else libpq's default if that exists.
fn file(parameters: &Parameters, keyword: &str, default: &str) -> Option<PathBuf> {
    let default = || Some(std::env::home_dir()?.join(".postgresql").join(default)).filter(|path| path.exists());
    parameters.text(keyword).map(PathBuf::from).or_else(default)
}

fn all<T: PemObject>(keyword: &str, path: &Path) -> Parsed<Vec<T>> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unreadable(keyword, path, "it holds no PEM section of the right kind")),
        outcome => outcome.map_err(|error| unreadable(keyword, path, error)),
    }
}

fn unreadable(keyword: &str, path: &Path, why: impl Display) -> String {
    format!("cannot read {keyword} {}: {why}", path.display())
}
