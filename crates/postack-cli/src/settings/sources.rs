//! Joins flags, variables and the file. The file's values become the flags' defaults, so one parser checks them all.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Command, CommandFactory, FromArgMatches, error::ErrorKind};

use crate::{commands::Cli, text_file};

pub(crate) fn load() -> Result<Cli> {
    let command = Cli::command();
    let known = settings(&command);
    check_variables(&known)?;
    let file = config_file()
        .map(|path| read(&path, &known).with_context(|| format!("in the settings file {}", path.display())));
    let matches = with_defaults(command, &file.transpose()?.unwrap_or_default()).try_get_matches();
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.exit()
        }
        _ => anyhow!(condense(&error.to_string())),
    })
}

/// The flags that are settings, as opposed to one command's arguments: those with a variable.
fn settings(command: &Command) -> BTreeSet<String> {
    let own = command.get_arguments().filter(|flag| flag.get_env().is_some()).filter_map(|flag| flag.get_long());
    own.map(str::to_owned).chain(command.get_subcommands().flat_map(settings)).collect()
}

fn with_defaults(command: Command, file: &BTreeMap<String, String>) -> Command {
    let command = command.mut_args(|flag| {
        let takes_values = flag.get_action().takes_values();
        // Help must not show a value from the environment or the file: it may be a secret.
        match flag.get_long().and_then(|name| file.get(name)).filter(|_| flag.get_env().is_some()) {
            Some(value) if takes_values => flag.default_value(value).hide_default_value(true).required(false),
            Some(value) => flag.default_value(value),
            None => flag,
        }
        .hide_env_values(true)
    });
    command.mut_subcommands(|subcommand| with_defaults(subcommand, file))
}

fn config_file() -> Option<PathBuf> {
    let mut arguments = std::env::args_os().take_while(|argument| argument != "--");
    while let Some(argument) = arguments.next() {
        match argument.to_str().and_then(|argument| argument.strip_prefix("--config")) {
            Some("") => return arguments.next().map(Into::into),
            Some(rest) if rest.starts_with('=') => return Some(rest[1..].into()),
            _ => {}
        }
    }
    std::env::var_os("POSTACK_CONFIG").filter(|path| !path.is_empty()).map(Into::into)
}

fn read(path: &Path, known: &BTreeSet<String>) -> Result<BTreeMap<String, String>> {
    let text = text_file::read(path)?;
    // The parser's own report quotes the line, which may hold a password.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line =
            text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&byte| byte == b'\n').count() + 1;
        anyhow!("line {line}: {}", error.message().trim())
    })?;
    let mut values = BTreeMap::new();
    for (key, value) in table {
        let name = key.replace('_', "-");
        if !known.contains(&name) || name == "config" {
            let hint = nearest(&name.to_lowercase(), known, 4).map(|name| format!("; did you mean \"{name}\"?"));
            bail!("there is no setting \"{key}\"{}", hint.unwrap_or_default());
        }
        let value = match value {
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Boolean(truth) => truth.to_string(),
            other => bail!("\"{key}\" must be a string, a whole number or a boolean, not of type {}", other.type_str()),
        };
        if values.insert(name, value).is_some() {
            bail!("\"{key}\" is set twice, with - and with _");
        }
    }
    Ok(values)
}

/// Other programs set `POSTACK_*` variables too, Kubernetes for one, so only a near miss is taken for a slip.
fn check_variables(known: &BTreeSet<String>) -> Result<()> {
    for (variable, _) in std::env::vars_os() {
        let Some(name) = variable.to_str().and_then(|variable| variable.strip_prefix("POSTACK_")) else { continue };
        let setting = name.to_lowercase().replace('_', "-");
        if let Some(meant) =
            nearest(&setting, known, (setting.len() / 5).clamp(1, 2)).filter(|meant| **meant != setting)
        {
            bail!(
                "there is no setting POSTACK_{name}; did you mean POSTACK_{}?",
                meant.to_uppercase().replace('-', "_")
            );
        }
    }
    Ok(())
}

fn nearest<'a>(name: &str, known: &'a BTreeSet<String>, most_edits: usize) -> Option<&'a String> {
    let distances = known.iter().map(|setting| (strsim::damerau_levenshtein(name, setting), setting));
    distances.min().filter(|(edits, _)| *edits <= most_edits).map(|(_, setting)| setting)
}

/// clap's report as one line, without the usage.
fn condense(report: &str) -> String {
    let lines =
        report.lines().map(str::trim).take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let line = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    line.trim_start_matches("error: ").replace(" tip: ", "; ")
}
