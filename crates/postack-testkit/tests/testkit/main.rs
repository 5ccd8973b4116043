//! The test kit against real servers.
#![cfg(test)]

mod cleanup;
mod nats;
mod ports;
mod postgres;
mod process;
mod proxy;
mod standby;
mod support;
mod waiting;
