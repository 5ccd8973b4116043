//! `postack migrate`.

use anyhow::{Context, Result};
use clap::Args;
use postack::{
    Admin,
    internal::{SCHEMA_VERSION, migration_script},
};
use serde_json::json;

use crate::{
    output::{self, say},
    settings::Common,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack migrate --participant shop
  postack migrate --participant shop --print > postack.sql
  postack migrate --participant shop --print --from 1 > upgrade.sql")]
pub(crate) struct Migrate {
    /// Print the SQL, and connect to nothing
    #[arg(long)]
    print: bool,
    /// The version that the schema is at; 0 is no schema yet
    #[arg(long, requires = "print", value_name = "VERSION", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=SCHEMA_VERSION as i64))]
    from: u8,
    /// Print the SQL for CockroachDB
    #[arg(long, requires = "print")]
    cockroachdb: bool,
}

impl Migrate {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        if self.print {
            let me = common.participant.as_ref().context("--print needs --participant")?;
            let sql = migration_script(&common.schema, me, self.from.into(), self.cockroachdb)?;
            return if common.json { output::json(&json!({ "sql": sql })) } else { Ok(say!("{}", sql.trim_end())?) };
        }
        let admin = Admin::connect(common.config()?.migrate(true)).await?;
        match common.json {
            true => output::json(&json!({ "participant": admin.name() })),
            false => Ok(say!("The schema of {} is up to date.", admin.name())?),
        }
    }
}
