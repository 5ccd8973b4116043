//! Private PostgreSQL and NATS servers for tests and demos.
