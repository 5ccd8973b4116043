//! How tasks are run, woken, joined by channels, and stopped.

mod channel;
mod health;
mod supervisor;
mod task;
mod wake;

pub(crate) use self::{
    channel::{Channel, MESSAGE_OVERHEAD},
    task::panic_text,
};
pub use self::{
    health::Health,
    supervisor::{Stage, Supervisor},
    task::{Next, Task},
    wake::Wake,
};
