//! All of postack's SQL: connections, migrations and queries.
