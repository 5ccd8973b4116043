//! The server settings under which a pool's statements run.

use std::time::Duration;

use super::Address;

/// Names and values. All are our own words, never a user's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings(Vec<(&'static str, String)>);

impl Settings {
    pub(crate) fn set(mut self, settings: &[(&'static str, &str)]) -> Self {
        self.0.extend(settings.iter().map(|&(name, value)| (name, value.to_owned())));
        self
    }

    /// Sets a time-out, to the nearest that the server takes. Zero would turn it off.
    pub(crate) fn limit(self, name: &'static str, limit: Duration) -> Self {
        self.set(&[(name, &limit.as_millis().clamp(1, i32::MAX as u128).to_string())])
    }

    /// Commands that apply them to a transaction that has just begun, and so is past taking a default.
    pub(super) fn for_transaction(&self) -> String {
        let command =
            |(name, value): &(&str, _)| format!("SET LOCAL {} = '{value}';", name.trim_start_matches("default_"));
        self.0.iter().map(command).collect()
    }
}

impl Address {
    /// The same address, with sessions that start under `settings`.
    pub(super) fn starting_with(mut self, settings: &Settings) -> Self {
        let ours = settings.0.iter().map(|(name, value)| format!("-c {name}={}", value.replace(' ', r"\ ")));
        let options: Vec<_> = self.config.get_options().map(str::to_owned).into_iter().chain(ours).collect();
        self.config.options(options.join(" "));
        self
    }

    /// The same address, with `tag` at the end of its `application_name`.
    pub(crate) fn tagged(&self, tag: &str) -> Self {
        let mut address = self.clone();
        let name = self.config.get_application_name().unwrap_or_default();
        // The server keeps 63 bytes, and the tag must be among them.
        let name: String = name.chars().filter(char::is_ascii).take(62 - tag.len()).collect();
        address.config.application_name(format!("{name} {tag}").trim_start());
        address
    }
}
