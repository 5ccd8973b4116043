//! What a connection string comes to, once its files and variables are read.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result};
use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslNegotiation},
};

use super::{
    sources,
    string::{Host, Parameters, Parsed, passfile},
    tls::{Mode, Tls},
};

/// Ignoring any of these would give less protection than the string asks for, or another way of signing in.
const UNSUPPORTED: [&str; 8] = [
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "require_auth",
    "scram_client_key",
    "scram_server_key",
    "sslpassword",
];

/// The kind of server that `target_session_attrs` asks for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
}

pub(super) struct Plan {
    pub(super) hosts: Vec<Host>,
    /// The driver's settings that all hosts share.
    pub(super) config: Config,
    pub(super) tls: Tls,
    /// The hosts are gone through once for each.
    pub(super) wanted: &'static [Wanted],
    pub(super) shuffled: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) pooled: bool,
    /// Empty if the password is known without it.
    pub(super) password_file: Parsed<Vec<u8>>,
}

impl Plan {
    /// Blocks on files.
    pub(super) fn read(text: &str) -> Result<Self> {
        Self::of(text).map_err(|why| Error::new(ErrorKind::Invalid, format!("the database URL is not valid: {why}")))
    }

    fn of(text: &str) -> Parsed<Self> {
        let parameters = sources::parameters(text)?;
        let hosts = Host::list(&parameters, sources::socket_folder())?;
        refuse_unsupported(&parameters, &hosts)?;
        let (config, tls) = (driver_config(&parameters)?, Tls::read(&parameters, !hosts.iter().all(Host::is_socket))?);
        if config.get_ssl_negotiation() == SslNegotiation::Direct && tls.mode < Mode::Require {
            return Err("sslnegotiation=direct needs sslmode=require or stronger".into());
        }
        let kinds: [(_, &[_]); 6] = [
            ("any", &[Wanted::Any]),
            ("read-write", &[Wanted::ReadWrite]),
            ("read-only", &[Wanted::ReadOnly]),
            ("primary", &[Wanted::Primary]),
            ("standby", &[Wanted::Standby]),
            ("prefer-standby", &[Wanted::Standby, Wanted::Any]),
        ];
        Ok(Self {
            wanted: parameters.choice("target_session_attrs", &kinds)?.unwrap_or(&[Wanted::Any]),
            shuffled: parameters.choice("load_balance_hosts", &[("disable", false), ("random", true)])? == Some(true),
            timeout: positive(&parameters, "connect_timeout")?.map(seconds),
            pooled: parameters.text("pgbouncer") == Some("true"),
            password_file: config.get_password().map_or_else(|| sources::password_file(&parameters), |_| Ok(vec![])),
            hosts,
            config,
            tls,
        })
    }

    /// The driver's settings, with this host's port and password.
    pub(super) fn config_for(&self, host: &Host) -> Config {
        let (mut config, port) = (self.config.clone(), host.port.to_string());
        let wanted = [&host.name, &port, self.dbname(), self.config.get_user().unwrap_or_default()];
        if let Some(password) = self.password_file.as_ref().ok().and_then(|file| passfile::password(file, wanted)) {
            config.password(password);
        }
        config.port(host.port);
        config
    }

    pub(super) fn describe(&self) -> String {
        let hosts: Vec<_> = self.hosts.iter().map(Host::to_string).collect();
        format!("the database at {}/{}", hosts.join(","), self.dbname())
    }

    pub(super) fn dbname(&self) -> &str {
        self.config.get_dbname().unwrap_or_default()
    }
}

fn refuse_unsupported(parameters: &Parameters, hosts: &[Host]) -> Parsed<()> {
    let is_other_than = |keyword, harmless: &[&str]| {
        parameters.text(keyword).is_some_and(|value| !harmless.iter().any(|each| each.eq_ignore_ascii_case(value)))
    };
    let by_value = [
        ("gssencmode=require", parameters.text("gssencmode") == Some("require")),
        ("sslcertmode=require", parameters.text("sslcertmode") == Some("require")),
        ("min_protocol_version above 3.0", is_other_than("min_protocol_version", &["3.0"])),
        ("replication", is_other_than("replication", &["0", "false", "no", "off"])),
        // It says nothing about a TCP host.
        ("requirepeer", is_other_than("requirepeer", &[]) && hosts.iter().any(Host::is_socket)),
    ];
    let by_name = UNSUPPORTED.map(|keyword| (keyword, is_other_than(keyword, &[])));
    match by_value.into_iter().chain(by_name).find(|&(_, is_asked)| is_asked) {
        Some((what, _)) => Err(format!("postack does not support {what}, and will not connect without it")),
        None => Ok(()),
    }
}

fn driver_config(parameters: &Parameters) -> Parsed<Config> {
    let user = match parameters.text("user") {
        Some(user) => user.to_owned(),
        None => whoami::username().map_err(|error| format!("it names no user, and the system names none: {error}"))?,
    };
    let mut config = Config::new();
    config.dbname(parameters.text("dbname").unwrap_or(&user)).user(user);
    if let Some(password) = parameters.bytes("password") {
        config.password(password);
    }
    if let Some(options) = parameters.text("options") {
        config.options(options);
    }
    if let Some(name) = parameters.text("application_name").or(parameters.text("fallback_application_name")) {
        config.application_name(name);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    config.channel_binding(parameters.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer));
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    config.ssl_negotiation(parameters.choice("sslnegotiation", &negotiations)?.unwrap_or(SslNegotiation::Postgres));

    // Left to itself, the system takes two hours to notice that a server has vanished.
    config.keepalives(parameters.number("keepalives")? != Some(0));
    config.keepalives_idle(seconds(positive(parameters, "keepalives_idle")?.unwrap_or(30)));
    config.keepalives_interval(seconds(positive(parameters, "keepalives_interval")?.unwrap_or(10)));
    if let Some(count) = positive(parameters, "keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = positive(parameters, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}

/// Zero and less ask for the default.
fn positive(parameters: &Parameters, keyword: &str) -> Parsed<Option<u32>> {
    Ok(parameters.number(keyword)?.filter(|&number| number > 0).map(|number| number.try_into().unwrap_or(u32::MAX)))
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}
