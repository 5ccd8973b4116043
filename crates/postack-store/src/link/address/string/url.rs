//! `postgres://user:password@host:port,host:port/dbname?key=value&key=value`, in which every part is optional.
//!
//! Three things that libpq refuses are read as they are meant: a `%` that begins no escape, a `=` in a parameter's
//! value, and a `/` in the password.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::{Parameters, Parsed};

/// Reads what follows the scheme.
pub(super) fn read(text: &str) -> Parsed<Parameters> {
    let (credentials, rest) = match text.split_once('@') {
        Some((before, after)) if are_credentials(before, after) => (before, after),
        _ => ("", text),
    };
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, dbname) = rest.split_once('/').unwrap_or((rest, ""));
    if authority.contains('@') {
        return Err("it has a second @ before the host: write an @ in a name or a password as %40".into());
    }
    let (hosts, ports): (Vec<_>, Vec<_>) = authority.split(',').map(host_and_port).collect::<Parsed<_>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut parameters = Parameters::default();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').ok_or("a parameter after the ? has no =")?;
        parameters.set(&percent_decode_str(key).decode_utf8_lossy(), &decoded(value))?;
    }
    let mut parts = Parameters::default();
    for (key, value) in [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", dbname)]
    {
        if !value.is_empty() {
            parts.set(key, &decoded(value))?;
        }
    }
    parameters.fill(parts);
    Ok(parameters)
}

/// Whether the text before the first `@` is a user and a password, and not a host, a database and parameters.
fn are_credentials(before: &str, after: &str) -> bool {
    let Some((authority, path)) = before.split_once('/') else { return true };
    let first_key = path.split_once('?').and_then(|(_, query)| query.split_once('='));
    if first_key.is_some_and(|(key, _)| Parameters::keyword(key).is_some()) {
        return false;
    }
    let has_bad_port = |host| host_and_port(host).is_ok_and(|(_, port)| !decoded(port).iter().all(u8::is_ascii_digit));
    let path_follows = after.split('?').next().is_some_and(|rest| rest.contains('/'));
    authority.contains(':') && (path_follows || authority.split(',').any(has_bad_port))
}

fn host_and_port(text: &str) -> Parsed<(&str, &str)> {
    let Some(inside) = text.strip_prefix('[') else { return Ok(text.split_once(':').unwrap_or((text, ""))) };
    let parts = inside.split_once(']').filter(|(host, _)| !host.is_empty()).and_then(|(host, after)| match after {
        "" => Some((host, "")),
        _ => Some((host, after.strip_prefix(':')?)),
    });
    parts.ok_or_else(|| "write an IPv6 host as [ADDRESS] or [ADDRESS]:PORT".into())
}

fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}
