//! Private PostgreSQL, NATS and PgBouncer servers for tests and demos, and the means to break them.
//!
//! ```no_run
//! use postack_testkit::{Nats, Postgres};
//!
//! # async fn example() -> std::io::Result<()> {
//! let mut postgres = Postgres::start().await?;
//! let nats = Nats::start().await?;
//! let database = postgres.create_database("shop").await?;
//! println!("{database} {}", nats.url());
//!
//! postgres.kill().await?;
//! postgres.restart().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Servers listen on loopback and keep their data in a temporary folder. Processes, folders and shared memory go away
//! when the handle is dropped, or else just after the owning process ends, even by SIGKILL. A server's handle does not
//! depend on the runtime that started it, so it can live in a `static` that many tests share.
//!
//! The crate works on Unix. Under root, PostgreSQL and PgBouncer run as `postgres` or `nobody`.
//!
//! # Choosing the servers
//!
//! Installed programs are found on `PATH` and where Debian and Homebrew put them. These variables override that:
//!
//! | Variable | Value |
//! |---|---|
//! | `POSTACK_TEST_POSTGRES_BIN` | The directory that holds `initdb` and `postgres` |
//! | `POSTACK_TEST_NATS_SERVER` | The `nats-server` program |
//! | `POSTACK_TEST_PGBOUNCER` | The `pgbouncer` program |

mod account;
mod error;
mod folder;
mod locate;
mod log;
mod nats;
mod pgbouncer;
mod port;
mod postgres;
mod process;
mod proxy;
mod server;
mod wait;
mod watchdog;

pub use nats::{Nats, NatsBuilder};
pub use pgbouncer::PgBouncer;
pub use port::free_port;
pub use postgres::{Postgres, PostgresBuilder, Standby};
pub use process::Process;
pub use proxy::Proxy;
pub use wait::eventually;
