//! `pg_service.conf`: sections of `key=value` lines, each under its `[name]`.

use super::{Parameters, Parsed};

/// The parameters of the first section called `name`, if there is one.
pub(crate) fn section(file: &str, name: &str) -> Parsed<Option<Parameters>> {
    let lines = file.lines().map(str::trim_ascii).zip(1..);
    let mut lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let is_heading = |line: &str| line.strip_prefix('[')?.strip_prefix(name)?.starts_with(']').then_some(());
    if lines.find_map(|(line, _)| is_heading(line)).is_none() {
        return Ok(None);
    }
    let mut parameters = Parameters::default();
    for (line, number) in lines.take_while(|(line, _)| !line.starts_with('[')) {
        let wrong = |why: &str| format!("line {number}: {why}");
        if line.starts_with("ldap") {
            return Err(wrong("postack cannot look up parameters in LDAP"));
        }
        let pair = line.split_once('=').filter(|(key, _)| Parameters::keyword(key).is_some());
        let (key, value) = pair.ok_or_else(|| wrong("write a keyword, =, and a value, with no spaces between"))?;
        if matches!(key, "service" | "servicefile") {
            return Err(wrong("a service cannot name another"));
        }
        // Unlike in a string, the first value holds.
        if !parameters.has(key) {
            parameters.set(key, value.as_bytes()).map_err(|why| wrong(&why))?;
        }
    }
    Ok(Some(parameters))
}
