//! The settings that every command takes.

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use postack::{Admin, Config, Nats, Participant};

use super::values::{self, secret};

#[derive(Args, Clone)]
#[command(next_help_heading = "Common settings")]
pub(crate) struct Common {
    /// A TOML file of settings, with the flags' names as keys
    #[arg(long, global = true, env = "POSTACK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The participant's name. Once the schema exists, it knows
    #[arg(long, global = true, env = "POSTACK_PARTICIPANT", value_name = "NAME")]
    pub(crate) participant: Option<Participant>,
    /// The participant's database: postgres://USER:PASSWORD@HOST:PORT/DATABASE
    #[arg(long, global = true, env = "POSTACK_DATABASE_URL", value_name = "URL")]
    database_url: Option<String>,
    /// The participant's schema
    #[arg(long, global = true, env = "POSTACK_SCHEMA", value_name = "NAME", default_value = "postack")]
    pub(crate) schema: String,
    /// The broker: nats://HOST:PORT, or several with commas between
    #[arg(long, global = true, env = "POSTACK_NATS_URL", value_name = "URL")]
    nats_url: Option<String>,
    /// The JetStream domain that holds the streams, when the broker's URL is a leaf node's
    #[arg(long, global = true, env = "POSTACK_NATS_DOMAIN", value_name = "NAME", hide_short_help = true)]
    pub(crate) nats_domain: Option<String>,
    /// Print data as JSON
    #[arg(long, global = true, env = "POSTACK_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) json: bool,
    /// How much to log
    #[arg(long, global = true, env = "POSTACK_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    #[arg(value_parser = ["off", "error", "warn", "info", "debug"], hide_short_help = true)]
    pub(crate) log_level: String,
    /// How to log
    #[arg(long, global = true, env = "POSTACK_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    #[arg(hide_short_help = true)]
    pub(crate) log_format: LogFormat,
    /// How long any one call to a server may take [default: 10s]
    #[arg(long, global = true, env = "POSTACK_SERVER_TIMEOUT", value_name = "TIME", hide_short_help = true)]
    #[arg(value_parser = values::duration)]
    server_timeout: Option<Duration>,
    /// Store a new limit on payloads and answers for this participant, up to 4MiB [default: 512KiB]
    #[arg(long, global = true, env = "POSTACK_MAX_PAYLOAD", value_name = "SIZE", hide_short_help = true)]
    #[arg(value_parser = values::size)]
    max_payload: Option<usize>,
    /// Do not create or upgrade the schema, as instances and `post` otherwise do
    #[arg(long, global = true, env = "POSTACK_NO_MIGRATE", hide_short_help = true)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    no_migrate: bool,
    #[command(flatten)]
    secrets: Secrets,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Credentials")]
struct Secrets {
    /// A file that holds the database's URL
    #[arg(long, global = true, env = "POSTACK_DATABASE_URL_FILE", value_name = "FILE", hide_short_help = true)]
    database_url_file: Option<PathBuf>,
    /// A file that holds the broker's URL
    #[arg(long, global = true, env = "POSTACK_NATS_URL_FILE", value_name = "FILE", hide_short_help = true)]
    nats_url_file: Option<PathBuf>,
    /// The broker user [default: the participant's name]
    #[arg(long, global = true, env = "POSTACK_NATS_USER", value_name = "NAME", hide_short_help = true)]
    nats_user: Option<String>,
    /// Its password
    #[arg(long, global = true, env = "POSTACK_NATS_PASSWORD", value_name = "SECRET", hide_short_help = true)]
    nats_password: Option<String>,
    /// A file that holds its password
    #[arg(long, global = true, env = "POSTACK_NATS_PASSWORD_FILE", value_name = "FILE", hide_short_help = true)]
    nats_password_file: Option<PathBuf>,
    /// A token for the broker
    #[arg(long, global = true, env = "POSTACK_NATS_TOKEN", value_name = "SECRET", hide_short_help = true)]
    nats_token: Option<String>,
    /// A file that holds that token
    #[arg(long, global = true, env = "POSTACK_NATS_TOKEN_FILE", value_name = "FILE", hide_short_help = true)]
    nats_token_file: Option<PathBuf>,
    /// An NKey seed for the broker
    #[arg(long, global = true, env = "POSTACK_NATS_NKEY", value_name = "SECRET", hide_short_help = true)]
    nats_nkey: Option<String>,
    /// A file that holds that seed
    #[arg(long, global = true, env = "POSTACK_NATS_NKEY_FILE", value_name = "FILE", hide_short_help = true)]
    nats_nkey_file: Option<PathBuf>,
    /// A credentials file for the broker
    #[arg(long, global = true, env = "POSTACK_NATS_CREDS", value_name = "FILE", hide_short_help = true)]
    nats_creds: Option<PathBuf>,
    /// Use TLS to the broker, and trust these certificates
    #[arg(long, global = true, env = "POSTACK_NATS_CA", value_name = "FILE", hide_short_help = true)]
    nats_ca: Option<PathBuf>,
    /// Our certificate for the broker
    #[arg(long, global = true, env = "POSTACK_NATS_CERT", value_name = "FILE", hide_short_help = true)]
    nats_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, global = true, env = "POSTACK_NATS_KEY", value_name = "FILE", hide_short_help = true)]
    nats_key: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// A file that is caught empty while it is rewritten must not stand for libpq's variables.
fn url_in(path: &Path) -> Result<String> {
    let url = secret("database-url", None, Some(path))?.filter(|url| !url.is_empty());
    url.with_context(|| format!("--database-url-file {} is empty", path.display()))
}

impl Common {
    pub(crate) fn database_url(&self) -> Result<Option<String>> {
        match (&self.database_url, self.secrets.database_url_file.as_deref()) {
            (None, Some(path)) => url_in(path).map(Some),
            (given, file) => secret("database-url", given.as_ref(), file),
        }
    }

    /// For a command that does its job and ends: it does not wait for a server.
    pub(crate) fn config(&self) -> Result<Config> {
        // The library takes an empty URL to mean libpq's variables.
        let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        let url = self.database_url()?.or_else(|| (is_set("PGDATABASE") || is_set("PGSERVICE")).then(String::new));
        let url = url.context("no database is set: give --database-url or POSTACK_DATABASE_URL")?;
        let mut config = match &self.participant {
            Some(name) => Config::new(name.as_str(), url),
            None => Config::existing(url),
        };
        // A pipe can be read only once.
        if let Some(path) = self.secrets.database_url_file.clone().filter(|path| path.is_file()) {
            config = config.database_url_from(move || url_in(&path).map_err(io::Error::other));
        }
        if let Some(limit) = self.max_payload {
            config = config.max_payload(limit);
        }
        if let Some(timeout) = self.server_timeout {
            config = config.server_timeout(timeout);
        }
        Ok(config.schema(&self.schema).migrate(!self.no_migrate).start_timeout(Duration::ZERO))
    }

    /// For an operator's command, which never changes the schema.
    pub(crate) async fn admin(&self) -> Result<Admin> {
        Ok(Admin::connect(self.config()?.migrate(false)).await?)
    }

    /// `config` with the broker. Its secret files are read again for each connection, unless one is a pipe.
    pub(crate) fn with_nats(&self, config: Config) -> Result<Config> {
        let (first, given) = (self.nats()?, &self.secrets);
        let files = [&given.nats_url_file, &given.nats_password_file, &given.nats_token_file, &given.nats_nkey_file];
        if !files.into_iter().flatten().all(|path| path.is_file()) {
            return Ok(config.nats(first));
        }
        let settings = self.clone();
        Ok(config.nats_from(move || settings.nats().map_err(|error| io::Error::other(format!("{error:#}")))))
    }

    /// The broker's settings, as the variables that would give them to another process.
    pub(crate) fn nats_variables(&self) -> Vec<(&'static str, OsString)> {
        let given = &self.secrets;
        let user = given.nats_user.clone().or(self.participant.as_ref().map(Participant::to_string));
        let has_password = given.nats_password.is_some() || given.nats_password_file.is_some();
        let texts = [
            ("POSTACK_NATS_URL", &self.nats_url),
            ("POSTACK_NATS_DOMAIN", &self.nats_domain),
            ("POSTACK_NATS_USER", &user.filter(|_| has_password)),
            ("POSTACK_NATS_PASSWORD", &given.nats_password),
            ("POSTACK_NATS_TOKEN", &given.nats_token),
            ("POSTACK_NATS_NKEY", &given.nats_nkey),
        ];
        let files = [
            ("POSTACK_NATS_URL_FILE", &given.nats_url_file),
            ("POSTACK_NATS_PASSWORD_FILE", &given.nats_password_file),
            ("POSTACK_NATS_TOKEN_FILE", &given.nats_token_file),
            ("POSTACK_NATS_NKEY_FILE", &given.nats_nkey_file),
            ("POSTACK_NATS_CREDS", &given.nats_creds),
            ("POSTACK_NATS_CA", &given.nats_ca),
            ("POSTACK_NATS_CERT", &given.nats_cert),
            ("POSTACK_NATS_KEY", &given.nats_key),
        ];
        let texts = texts.into_iter().filter_map(|(name, text)| Some((name, text.clone()?.into())));
        texts.chain(files.into_iter().filter_map(|(name, path)| Some((name, path.clone()?.into())))).collect()
    }

    pub(crate) fn nats(&self) -> Result<Nats> {
        self.nats_if_set()?.context("no broker is set: give --nats-url or POSTACK_NATS_URL")
    }

    pub(crate) fn nats_if_set(&self) -> Result<Option<Nats>> {
        let given = &self.secrets;
        let Some(url) = secret("nats-url", self.nats_url.as_ref(), given.nats_url_file.as_deref())? else {
            return Ok(None);
        };
        let mut nats = self.nats_domain.iter().filter(|name| !name.is_empty()).fold(Nats::new(url), Nats::domain);
        let password = secret("nats-password", given.nats_password.as_ref(), given.nats_password_file.as_deref())?;
        nats = match (given.nats_user.clone(), password) {
            (None, None) => nats,
            (Some(_), None) => bail!("--nats-user needs --nats-password or --nats-password-file"),
            (user, Some(password)) => {
                let user = user.or(self.participant.as_ref().map(Participant::to_string));
                nats.user(user.context("--nats-password needs --nats-user or --participant")?, password)
            }
        };
        if let Some(token) = secret("nats-token", given.nats_token.as_ref(), given.nats_token_file.as_deref())? {
            nats = nats.token(token);
        }
        if let Some(seed) = secret("nats-nkey", given.nats_nkey.as_ref(), given.nats_nkey_file.as_deref())? {
            nats = nats.nkey(seed);
        }
        if let Some(path) = &given.nats_creds {
            nats = nats.credentials_file(path);
        }
        if let Some(path) = &given.nats_ca {
            nats = nats.ca_file(path);
        }
        match (&given.nats_cert, &given.nats_key) {
            (Some(certificate), Some(key)) => Ok(Some(nats.client_certificate(certificate, key))),
            (None, None) => Ok(Some(nats)),
            _ => bail!("--nats-cert and --nats-key go together"),
        }
    }
}
