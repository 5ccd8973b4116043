//! The TLS configuration. We always give the client one, because it can panic while it makes its own.

use postack_model::{Error, ErrorKind, Result};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use super::settings::{File, Settings};

pub(super) fn config(settings: &Settings) -> Result<ClientConfig> {
    let roots = match &settings.ca {
        Some(file) => {
            let mut roots = RootCertStore::empty();
            certificates(file)?.into_iter().try_for_each(|it| roots.add(it)).map_err(|why| file.unfit(why))?;
            roots.into()
        }
        None => postack_tls::system_roots(),
    };
    let builder = ClientConfig::builder_with_provider(postack_tls::provider()?)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::caused(ErrorKind::Invalid, "cannot set up TLS", error))?
        .with_root_certificates(roots);
    let Some((certificate, key)) = &settings.identity else { return Ok(builder.with_no_client_auth()) };
    // The parser's own error may quote the key.
    let secret = PrivateKeyDer::from_pem_slice(&key.bytes).map_err(|_| key.unfit("it is not a PEM file with a key"))?;
    builder.with_client_auth_cert(certificates(certificate)?, secret).map_err(|why| key.unfit(why))
}

fn certificates(file: &File) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&file.bytes).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if found.is_empty() { Err(file.unfit("it is not a PEM file with a certificate")) } else { Ok(found) }
}
