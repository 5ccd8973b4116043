//! The binary, as a user at a terminal or a script would use it.

mod instances;
mod posting;
mod private_servers;
mod settings;
