//! postack's use of NATS JetStream: streams, durables, publishing and pulling.
