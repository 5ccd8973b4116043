//! A connection string, read as libpq reads it.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use postack_model::{Error, ErrorKind, Result, Secret, text::with_causes};
use tokio::task::JoinHandle;
use tokio_postgres::{
    Client, Config,
    config::{Host, SslMode},
    error::SqlState,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{Mode, TlsOptions};

/// Where a database is, and how to trust it.
#[derive(Clone)]
pub(crate) struct Address {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    mode: Mode,
    /// The string says `pgbouncer=true`.
    pub(super) pooled: bool,
}

/// What a connection adds to the string's own start-up parameters.
#[derive(Clone, Debug, Default)]
pub(crate) struct Startup {
    /// Ends its `application_name`.
    pub(crate) tag: String,
    /// Follows the string's `options`.
    pub(crate) options: String,
}

pub(super) type Tls = MakeRustlsConnect;

/// A connection that has just been opened.
pub(super) struct Connected {
    pub(super) client: Client,
    /// Drives it, and ends with whatever broke it.
    pub(super) task: JoinHandle<Result<(), tokio_postgres::Error>>,
    /// For a request to cancel its statement.
    pub(super) tls: Tls,
}

impl Address {
    pub(crate) fn new(url: Secret) -> Result<Self> {
        Self::parse(&url.read()?)
    }

    pub(super) fn is_pooled(&self) -> bool {
        self.pooled
    }

    pub(super) async fn connect(&self, startup: &Startup, patience: Duration) -> Result<Connected> {
        let (mut address, what) = (self.clone(), format!("cannot connect to {}", self.describe()));
        // The server keeps 63 bytes, and the tag must be among them.
        let name = self.config.get_application_name().unwrap_or_default();
        let name: String = name.chars().filter(char::is_ascii).take(62 - startup.tag.len()).collect();
        address.config.application_name(format!("{name} {}", startup.tag).trim());
        if !startup.options.is_empty() {
            address.config.options(format!("{} {}", self.config.get_options().unwrap_or_default(), startup.options));
        }
        match tokio::time::timeout(patience, address.open()).await {
            Ok(connected) => connected.map_err(|error| super::failed(&what, error)),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, format!("{what}: no answer in {patience:?}"))),
        }
    }

    /// Reads a URL or a `key=value` string. The errors never repeat it, because it may hold a password.
    fn parse(text: &str) -> Result<Self> {
        let (mut tls, mut pooled) = (TlsOptions::default(), false);
        // The driver refuses these keys, so they are taken out before it looks.
        let rest = without(text.trim(), |key, value| {
            match key {
                "sslmode" => tls.mode = Some(value),
                "sslrootcert" => tls.root_certificate = Some(value),
                "sslcert" => tls.certificate = Some(value),
                "sslkey" => tls.key = Some(value),
                "pgbouncer" => pooled = value == "true",
                "gssencmode" => return value != "require",
                _ => return false,
            }
            true
        });
        let invalid = |why: &str| Error::new(ErrorKind::Invalid, format!("the database URL is not valid: {why}"));
        if !is_url(&rest) && rest.split('=').next().is_some_and(|key| key.contains([':', '/', '@'])) {
            return Err(invalid("it must begin with postgres:// or postgresql://"));
        }
        let mut config: Config = rest.parse().map_err(|error| invalid(&with_causes(&error)))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(invalid("it names no host; write postgres://USER@HOST:PORT/DATABASE"));
        }
        if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
            config.keepalives_idle(Duration::from_secs(30)).keepalives_interval(Duration::from_secs(10));
        }
        let (mode, tls) = tls.connector()?;
        Ok(Self { config, tls, mode, pooled })
    }

    /// The server and the database, for an error.
    pub(crate) fn describe(&self) -> String {
        let host = match (self.config.get_hosts().first(), self.config.get_hostaddrs().first()) {
            (Some(Host::Tcp(name)), _) => name.clone(),
            #[cfg(unix)]
            (Some(Host::Unix(folder)), _) => folder.display().to_string(),
            (None, address) => address.map(ToString::to_string).unwrap_or_default(),
        };
        let port = self.config.get_ports().first().unwrap_or(&5432);
        format!("the database at {host}:{port}/{}", self.config.get_dbname().unwrap_or_default())
    }

    async fn open(&self) -> Result<Connected, tokio_postgres::Error> {
        let attempt = async |mode| self.config.clone().ssl_mode(mode).connect(self.tls.clone()).await;
        let is_unix_socket = !self.config.get_hosts().iter().all(|host| matches!(host, Host::Tcp(_)));
        let (first, second) = match self.mode {
            _ if is_unix_socket => (SslMode::Disable, None),
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
        };
        let (client, connection) = match (attempt(first).await, second) {
            // If only one way is admitted, its error is the one that helps.
            (Err(error), Some(second)) if may_be_about_tls(&error) => {
                attempt(second).await.map_err(|later| if may_be_about_tls(&later) { error } else { later })?
            }
            (outcome, _) => outcome?,
        };
        Ok(Connected { client, task: tokio::spawn(connection), tls: self.tls.clone() })
    }
}

fn may_be_about_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) || error.to_string().contains("TLS handshake")
}

fn is_url(text: &str) -> bool {
    text.starts_with("postgres://") || text.starts_with("postgresql://")
}

/// `text` without the settings that `take` claims.
fn without(text: &str, mut take: impl FnMut(&str, String) -> bool) -> String {
    if is_url(text) {
        let Some((base, query)) = text.rsplit_once('?') else { return text.to_owned() };
        let kept = query.split('&').filter(|pair| {
            !pair
                .split_once('=')
                .is_some_and(|(key, value)| take(key, percent_decode_str(value).decode_utf8_lossy().into()))
        });
        return format!("{base}?{}", kept.collect::<Vec<_>>().join("&"));
    }
    let (mut kept, mut rest) = (String::new(), text);
    while let Some((key, after)) = rest.split_once('=') {
        let (value, after) = keyword_value(after.trim_start());
        if !take(key.trim(), value) {
            kept += &rest[..rest.len() - after.len()];
        }
        rest = after;
    }
    kept + rest
}

/// The value that `text` begins with, bare or in single quotes, and what follows it.
fn keyword_value(text: &str) -> (String, &str) {
    let quoted = text.starts_with('\'');
    let (mut value, mut characters) = (String::new(), text[usize::from(quoted)..].chars());
    loop {
        let before = characters.as_str();
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if quoted => return (value, characters.as_str()),
            Some(character) if quoted || !character.is_whitespace() => value.push(character),
            _ => return (value, before),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_settings_are_taken_out_of_both_forms() {
        for (text, rest) in [
            ("postgres://u:p@h/d?sslrootcert=%2Fa%20b&application_name=x", "postgres://u:p@h/d?application_name=x"),
            ("host=h sslrootcert = '/a b' password='x\\' y'", "host=h password='x\\' y'"),
        ] {
            let mut root = None;
            assert_eq!(without(text, |key, value| key == "sslrootcert" && root.replace(value).is_none()), rest);
            assert_eq!(root.as_deref(), Some("/a b"));
        }
    }

    #[test]
    fn an_error_does_not_repeat_the_password() {
        for text in ["postgres://u:hunter2@h:x/d", "mysql://u:hunter2@h/d?a=b", "postgres://u:hunter2@h/d?sslmode=sure"]
        {
            let error = Address::parse(text).err().unwrap().to_string();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
