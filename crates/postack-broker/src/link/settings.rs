//! Where the broker is, and the credentials for it as they are now.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use async_nats::{ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;
use postack_model::{Error, ErrorKind, Result};

/// Where the broker is, and how to trust it and be trusted.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct BrokerOptions {
    /// One URL, or several with commas between. One may carry `user:password@` or `token@`.
    pub urls: String,
    /// The JetStream domain, if it is not that of the server which we connect to.
    pub domain: Option<String>,
    /// A user name and its password.
    pub user: Option<(String, String)>,
    /// A token.
    pub token: Option<String>,
    /// An NKey seed.
    pub nkey: Option<String>,
    /// A credentials file.
    pub credentials: Option<PathBuf>,
    /// The certificates to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// Our own certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Gives the options for each new connection.
pub type BrokerSource = Arc<dyn Fn() -> io::Result<BrokerOptions> + Send + Sync>;

/// The options and the contents of their files, at one moment.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Settings {
    options: BrokerOptions,
    credentials: Option<File>,
    pub(super) ca: Option<File>,
    pub(super) identity: Option<(File, File)>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct File {
    path: PathBuf,
    pub(super) bytes: Vec<u8>,
}

impl Settings {
    pub(super) fn read(source: &BrokerSource) -> Result<Self> {
        let options =
            source().map_err(|error| Error::caused(ErrorKind::Io, "cannot read the broker's settings", error))?;
        let is_token = |name: &str| !name.is_empty() && !name.contains(|c: char| c <= ' ' || ".*>".contains(c));
        if let Some(name) = options.domain.as_ref().filter(|name| !is_token(name)) {
            let text = format!("the JetStream domain {name:?} is not valid: it may hold no space, dot, * or >");
            return Err(Error::new(ErrorKind::Invalid, text));
        }
        let pair = |(certificate, key): &(PathBuf, PathBuf)| Ok((File::read(certificate)?, File::read(key)?));
        Ok(Self {
            credentials: options.credentials.as_deref().map(File::read).transpose()?,
            ca: options.ca.as_deref().map(File::read).transpose()?,
            identity: options.identity.as_ref().map::<Result<_>, _>(pair).transpose()?,
            options,
        })
    }

    pub(super) fn servers(&self) -> Result<Vec<ServerAddr>> {
        if self.options.urls.trim().is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "no NATS URL is set: give one such as nats://127.0.0.1:4222"));
        }
        // The error leaves the URL out, because it may hold a password.
        let invalid =
            |_| Error::new(ErrorKind::Invalid, "the NATS URL is not valid: write nats://HOST:PORT or tls://HOST:PORT");
        self.options.urls.split(',').map(|url| url.trim().parse().map_err(invalid)).collect()
    }

    /// What JetStream's endpoints begin with.
    pub(super) fn api_prefix(&self) -> String {
        self.options.domain.as_ref().map_or_else(|| "$JS.API".into(), |domain| format!("$JS.{domain}.API"))
    }

    /// The client's options for signing in.
    pub(super) fn sign_in(&self, servers: &[ServerAddr]) -> Result<ConnectOptions> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let in_url =
            servers.iter().find_map(|server| Some((decode(server.username()?), server.password().map(decode))));
        let mut client = match (self.options.user.clone(), self.options.token.clone(), in_url) {
            (Some((user, password)), ..) | (None, None, Some((user, Some(password)))) => {
                ConnectOptions::with_user_and_password(user, password)
            }
            (None, Some(token), _) | (None, None, Some((token, None))) => ConnectOptions::with_token(token),
            (None, None, None) => ConnectOptions::new(),
        };
        if let Some(seed) = &self.options.nkey {
            client = client.nkey(seed.clone());
        }
        match &self.credentials {
            Some(file) => client.credentials(&String::from_utf8_lossy(&file.bytes)).map_err(|why| file.unfit(why)),
            None => Ok(client),
        }
    }
}

impl File {
    fn read(path: &Path) -> Result<Self> {
        let file = Self { path: path.to_owned(), bytes: Vec::new() };
        Ok(Self { bytes: std::fs::read(path).map_err(|why| file.unfit(why))?, ..file })
    }

    pub(super) fn unfit(&self, why: impl std::fmt::Display) -> Error {
        Error::new(ErrorKind::Invalid, format!("cannot read {}: {why}", self.path.display()))
    }
}
