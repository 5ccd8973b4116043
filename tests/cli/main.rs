//! The binary, as a user at a terminal or a script would use it.

mod instances;
mod mending;
mod posting;
mod private_servers;
mod settings;
