//! Requests between services with durable answers, on PostgreSQL and NATS JetStream.
