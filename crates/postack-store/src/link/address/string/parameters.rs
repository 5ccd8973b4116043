//! The keywords, and the values that they were given.

use std::collections::BTreeMap;

use super::Parsed;

/// Each keyword of libpq, with the variable that stands in for it.
const KEYWORDS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssdelegation", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("gsslib", None),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("krbsrvname", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("max_protocol_version", None),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION")),
    ("oauth_client_id", None),
    ("oauth_client_secret", None),
    ("oauth_issuer", None),
    ("oauth_scope", None),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("replication", None),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("scram_client_key", None),
    ("scram_server_key", None),
    ("service", Some("PGSERVICE")),
    ("servicefile", Some("PGSERVICEFILE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", None),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslkeylogfile", None),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
    // postack's own.
    ("pgbouncer", None),
];

/// Values by keyword. They are UTF-8, except perhaps the password.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Parameters(BTreeMap<&'static str, Vec<u8>>);

impl Parameters {
    /// The keywords that a variable can stand in for, each with its variable.
    pub(crate) fn variables() -> impl Iterator<Item = (&'static str, &'static str)> {
        KEYWORDS.iter().filter_map(|&(keyword, variable)| Some((keyword, variable?)))
    }

    pub(super) fn keyword(name: &str) -> Option<&'static str> {
        KEYWORDS.iter().map(|&(keyword, _)| keyword).find(|&keyword| keyword == name)
    }

    /// Replaces any earlier value.
    pub(crate) fn set(&mut self, name: &str, value: &[u8]) -> Parsed<()> {
        let (name, value): (_, &[u8]) = match name {
            "ssl" if value == b"true" => ("sslmode", b"require"),
            "requiressl" if value.starts_with(b"1") => ("sslmode", b"require"),
            "requiressl" => ("sslmode", b"prefer"),
            // tokio-postgres's name for it.
            "keepalives_retries" => ("keepalives_count", value),
            _ => (name, value),
        };
        let Some(keyword) = Self::keyword(name) else {
            // What follows a password may be the rest of it, cut off by a space or an ampersand.
            let after_secret = ["password", "sslpassword", "oauth_client_secret"].iter().any(|key| self.has(key));
            let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
            return Err(match is_word && !after_secret {
                true => format!("it has the unknown parameter \"{name}\""),
                false => "it has an unknown parameter, or a value that needs quotes or percent-encoding".into(),
            });
        };
        if value.contains(&0) || (keyword != "password" && str::from_utf8(value).is_err()) {
            return Err(format!("{keyword} must be UTF-8 text without NUL"));
        }
        self.0.insert(keyword, value.to_vec());
        Ok(())
    }

    /// Takes from `defaults` the keywords that have no value yet.
    pub(crate) fn fill(&mut self, defaults: Self) {
        for (keyword, value) in defaults.0 {
            self.0.entry(keyword).or_insert(value);
        }
    }

    /// Whether the keyword was given. An empty value counts, and so hides a service's value or a variable.
    pub(crate) fn has(&self, keyword: &str) -> bool {
        self.0.contains_key(keyword)
    }

    /// The value, unless it is empty.
    pub(crate) fn bytes(&self, keyword: &str) -> Option<&[u8]> {
        self.0.get(keyword).map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    /// The value, unless it is empty.
    pub(crate) fn text(&self, keyword: &str) -> Option<&str> {
        str::from_utf8(self.bytes(keyword)?).ok()
    }

    pub(crate) fn number(&self, keyword: &str) -> Parsed<Option<i64>> {
        let parse = |text: &str| text.trim().parse().map_err(|_| format!("{keyword} must be a whole number"));
        self.text(keyword).map(parse).transpose()
    }

    /// What the value means, among `choices`. An empty value is a mistake, and does not select the default.
    pub(crate) fn choice<T: Copy>(&self, keyword: &str, choices: &[(&str, T)]) -> Parsed<Option<T>> {
        let Some(value) = self.0.get(keyword) else { return Ok(None) };
        match choices.iter().find(|(name, _)| name.as_bytes() == value) {
            Some(&(_, meaning)) => Ok(Some(meaning)),
            None => {
                let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
                Err(format!("{keyword} must be one of {}", names.join(", ")))
            }
        }
    }
}
