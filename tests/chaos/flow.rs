//! Limits that hold for the whole run, pauses that come and go, and the check that both were kept.

use std::{
    cell::RefCell,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;

use crate::{cast::Side, database::Database, operator::Operator};

/// Whose postings are held back, and with which peer: a consumer with handlers, one with workers, and a producer.
const HELD_BACK: [(&str, &str); 3] = [("bank", "kiosk"), ("fund", "kiosk"), ("shop", "agent")];
const AT_ONCE: i64 = 4;
const RATE: f64 = 100.0;
const TAKES_EFFECT: Duration = Duration::from_secs(2);
const PAUSED_FOR: Duration = Duration::from_secs(4);

/// Notes each lease on a posting of the peer, with how many then hold. It leaves out those that only let one expire.
const NOTE_LEASES: &str = "
    CREATE TABLE leases (at TIMESTAMPTZ, running BIGINT);
    CREATE FUNCTION note_lease() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.leases SELECT statement_timestamp(), count(*) FROM postack.received AS m
        WHERE m.lease IS NOT NULL AND m.processing = 'PENDING' AND m.peer = NEW.peer AND m.due_at > clock_timestamp()
            AND coalesce(m.deadline > clock_timestamp(), true);
        RETURN NULL;
    END $$;
    CREATE TRIGGER note_lease AFTER INSERT OR UPDATE OF lease ON postack.{table} FOR EACH ROW
    WHEN (NEW.lease IS NOT NULL AND NEW.processing = 'PENDING' AND NEW.peer = '{peer}' AND {is_in_time})
    EXECUTE FUNCTION note_lease()";

/// The most starts that any stretch of time has had, beyond those that the rate allows in it.
const BURST: &str = "
    SELECT max(ahead - least_before) + 1 FROM (
        SELECT ahead, min(ahead) OVER (ORDER BY at, ahead) AS least_before FROM (
            SELECT at, row_number() OVER (ORDER BY at) - extract(epoch FROM at - now())::FLOAT8 * $1 AS ahead FROM leases
        ) AS starts
    ) AS stretches";

pub struct Flow<'a> {
    operator: &'a Operator<'a>,
    lanes: Vec<Lane<'a>>,
}

struct Lane<'a> {
    database: &'a Database,
    peer: &'static str,
    /// When a pause was sure to hold.
    pauses: RefCell<Vec<(SystemTime, SystemTime)>>,
}

impl<'a> Flow<'a> {
    /// Sets the limits. The schemas must be there.
    pub async fn set_up(databases: &'a [Database], operator: &'a Operator<'a>) -> Result<Self> {
        let mut lanes = Vec::new();
        for (name, peer) in HELD_BACK {
            let database = databases.iter().find(|it| it.part.name == name).context("no such participant")?;
            let (table, is_in_time) = match database.part.side {
                Side::Producer => ("sent", "NEW.step = 'PUBLISH'"),
                Side::Consumer => ("received", "coalesce(NEW.deadline > now(), true)"),
            };
            let sql = NOTE_LEASES.replace("{table}", table).replace("{peer}", peer).replace("{is_in_time}", is_in_time);
            database.connect().await?.batch_execute(&sql).await?;
            if database.part.side == Side::Consumer {
                operator.command(database, &format!("limit --peer {peer} --at-once {AT_ONCE} --rate {RATE}/s")).await?;
            }
            lanes.push(Lane { database, peer, pauses: RefCell::default() });
        }
        sleep(TAKES_EFFECT).await;
        Ok(Self { operator, lanes })
    }

    /// Pauses one lane after another. Returns only if a command fails.
    pub async fn pause_in_turn(&self) -> Result<()> {
        for Lane { database, peer, pauses } in self.lanes.iter().cycle() {
            self.operator.command(database, &format!("pause --peer {peer}")).await?;
            let holds_from = SystemTime::now() + TAKES_EFFECT;
            sleep(PAUSED_FOR).await;
            pauses.borrow_mut().push((holds_from, SystemTime::now()));
            self.operator.command(database, "resume").await?;
        }
        Ok(())
    }

    pub async fn resume_all(&self) -> Result<()> {
        for lane in &self.lanes {
            self.operator.command(lane.database, "resume").await?;
        }
        Ok(())
    }

    pub async fn check(&self) -> Result<()> {
        for Lane { database, peer, pauses } in &self.lanes {
            let (client, name, pauses) = (database.connect().await?, database.part.name, pauses.take());
            // An instance that was frozen or cut off may finish the one claim that it had begun.
            for (from, until) in &pauses {
                let sql = "SELECT count(DISTINCT at) FROM leases WHERE at BETWEEN $1 AND $2";
                let late: i64 = client.query_one(sql, &[from, until]).await?.try_get(0)?;
                ensure!(
                    late <= database.part.programs.len() as i64,
                    "{name} made {late} claims while {peer} was paused"
                );
            }
            print!("{name} kept {} pauses of {peer}", pauses.len());
            if database.part.side == Side::Consumer {
                let most: Option<i64> = client.query_one("SELECT max(running) FROM leases", &[]).await?.try_get(0)?;
                let burst: Option<f64> = client.query_one(BURST, &[&RATE]).await?.try_get(0)?;
                let (most, burst) = (most.unwrap_or_default(), burst.unwrap_or_default());
                ensure!(most <= AT_ONCE, "{name} had {most} postings of {peer} at once");
                ensure!(burst <= RATE / 4.0 + 1.01, "{name} began {burst} postings of {peer} beyond its rate");
                print!(", had at most {most} at once, and was at most {burst:.0} ahead of its rate");
            }
            println!();
        }
        Ok(())
    }
}
