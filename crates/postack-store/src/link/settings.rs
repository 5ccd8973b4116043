//! The server settings under which a pool's statements run.

use std::time::Duration;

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

    /// The same as the `options` with which a session starts.
    pub(super) fn for_startup(&self) -> String {
        let options = self.0.iter().map(|(name, value)| format!("-c {name}={}", value.replace(' ', r"\ ")));
        options.collect::<Vec<_>>().join(" ")
    }
}
