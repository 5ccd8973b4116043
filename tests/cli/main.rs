//! The binary, as a user at a terminal or a script would use it.

mod commands;
mod instances;
mod lines;
mod looking;
mod mending;
mod posting;
mod private_servers;
mod settings;
