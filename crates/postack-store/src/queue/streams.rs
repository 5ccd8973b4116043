//! What a side remembers of the broker's streams.

use postack_model::Result;

use super::Queue;
use crate::{rows::read_first, store::Statement};

impl Queue {
    /// What this side's instances last saw of the streams. It is empty if none has looked yet.
    pub async fn remembered_streams(&self) -> Result<String> {
        static READ: Statement = Statement {
            to: "read what is known of the streams",
            sql: "SELECT coalesce({streams}, '') FROM {schema}.participant WHERE one",
        };
        Ok(read_first(&self.run(&READ, &[]).await?, |row| row.get())?.unwrap_or_default())
    }

    /// Stores what an instance has seen of the streams.
    pub async fn remember_streams(&self, streams: &str) -> Result<()> {
        static SET: Statement = Statement {
            to: "store what is known of the streams",
            sql: "UPDATE {schema}.participant SET {streams} = $1 WHERE one AND {streams} IS DISTINCT FROM $1",
        };
        self.run(&SET, &[&streams]).await.map(drop)
    }
}
