//! The lists `host`, `hostaddr` and `port`, paired up.

use std::{fmt, net::IpAddr};

use super::{Parameters, Parsed};

const DEFAULT_PORT: u16 = 5432;

/// One server of the list.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Host {
    /// What the server's certificate and the password file call it.
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) port: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    /// At the addresses that the name resolves to.
    Named,
    At(IpAddr),
    /// A Unix socket in this folder. An `@` in front means Linux's abstract namespace.
    Socket(String),
}

impl Host {
    /// At least one host. One without a name or an address is the socket in `default_folder`.
    pub(crate) fn list(parameters: &Parameters, default_folder: &str) -> Parsed<Vec<Self>> {
        let list = |keyword| parameters.text(keyword).map_or(Vec::new(), |text| text.split(',').collect());
        let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
            return Err(format!("host has {} values, but hostaddr has {}", names.len(), addresses.len()));
        }
        let count = names.len().max(addresses.len()).max(1);
        if ports.len() > 1 && ports.len() != count {
            return Err(format!("it has {} ports for {count} hosts", ports.len()));
        }
        let host = |at: usize| {
            let port = match ports.get(at).or(ports.first()).map_or("", |port| port.trim()) {
                "" => DEFAULT_PORT,
                port => port.parse().ok().filter(|&port| port > 0).ok_or("port must be a number from 1 to 65535")?,
            };
            let (name, address) = (names.get(at).copied().unwrap_or(""), addresses.get(at).copied().unwrap_or(""));
            let (name, place) = if !address.is_empty() {
                let place = Place::At(address.parse().map_err(|_| "hostaddr must be an IP address")?);
                (if name.is_empty() { address } else { name }, place)
            } else if name.is_empty() || name == default_folder {
                ("localhost", if cfg!(unix) { Place::Socket(default_folder.into()) } else { Place::Named })
            } else if name.starts_with(['/', '@']) {
                (name, Place::Socket(name.into()))
            } else {
                (name, Place::Named)
            };
            Ok(Self { name: name.into(), place, port })
        };
        (0..count).map(host).collect()
    }

    pub(crate) fn is_socket(&self) -> bool {
        matches!(self.place, Place::Socket(_))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Socket(folder) => write!(f, "{folder}:{}", self.port),
            _ if self.name.contains(':') => write!(f, "[{}]:{}", self.name, self.port),
            _ => write!(f, "{}:{}", self.name, self.port),
        }
    }
}
