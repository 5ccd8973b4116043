//! Every setting is a flag, a `POSTACK_*` variable and a key of the TOML file, in that order of precedence.

mod common;
mod instance;
mod sources;
pub(crate) mod values;

pub(crate) use common::{Common, LogFormat};
pub(crate) use instance::InstanceSettings;
pub(crate) use sources::load;
