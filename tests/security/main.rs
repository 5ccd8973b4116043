//! TLS, credentials and permissions on both links, with real certificates and the real binary.

mod broker_auth;
mod broker_tls;
mod configurations;
mod database_certificates;
mod database_secrets;
mod database_strings;
mod database_tls;
mod handler_tls;
mod libpq;
mod permissions;
mod support;
