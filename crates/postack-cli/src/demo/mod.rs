//! `postack demo`: a shop and a bank settle payments while their instances are killed.

mod books;
mod stage;

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use postack::{Admin, Config, Filter, Outcome, Processing, Reconcile};

use self::{books::Books, stage::Stage};
use crate::{
    commands::{reconcile, show},
    output::{self, say},
    settings::Common,
    signals,
};

#[derive(Args)]
#[command(after_help = "It needs PostgreSQL and nats-server installed, and leaves nothing behind.")]
pub(crate) struct Demo {
    /// Afterwards keep it running with light traffic, and print the consoles' addresses
    #[arg(long)]
    keep: bool,
}

const PAYMENTS: i64 = 4000;
const AT_ONCE: i64 = 100;

impl Demo {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let mut interrupted = std::pin::pin!(signals::interrupted()?);
        let stage = tokio::select! {
            stage = play(common.json) => stage?,
            () = &mut interrupted => bail!("interrupted"),
        };
        if !self.keep {
            return Ok(());
        }
        tokio::select! {
            outcome = keep(stage, common.json) => outcome,
            () = interrupted => Ok(()),
        }
    }
}

/// Goes on placing a few orders a second.
async fn keep(mut stage: Stage, json: bool) -> Result<()> {
    // The bank's handler fails on this one, which gives the console a dead letter to show.
    let stray = r#"SELECT postack.post('bank', '{"account": 404, "amount": 100}', 'order-for-no-account', 'charge')"#;
    stage.shop.batch_execute(stray).await?;
    let [shop, bank] = stage.consoles()?;
    match json {
        true => output::json(&serde_json::json!({ "shop_console": shop, "bank_console": bank }))?,
        false => say!("\nThe shop's console: {shop}\nThe bank's console: {bank}\nOrders keep coming until Ctrl-C.")?,
    }
    let mut next = PAYMENTS + 1;
    loop {
        let count = fastrand::i64(1..4);
        stage.shop.execute("SELECT place_orders($1, $2)", &[&next, &count]).await?;
        next += count;
        stage.check()?;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(100..700))).await;
    }
}

async fn play(json: bool) -> Result<Stage> {
    let tell = |text: &str| if json { Ok(()) } else { say!("{text}") };
    tell("Starting a private PostgreSQL and NATS, and two instances each of a shop and a bank.")?;
    let mut stage = Stage::set().await?;
    tell(&format!("The shop posts {PAYMENTS} payments, each in the transaction that places its order.\n"))?;

    let style = ProgressStyle::with_template("  {bar:40} {pos}/{len} settled")?;
    let bar = if json { ProgressBar::hidden() } else { ProgressBar::new(PAYMENTS.unsigned_abs()).with_style(style) };
    let (began, mut posted, mut quarters, mut killed) = (Instant::now(), 0, 0, false);
    while quarters < 4 {
        let settled: i64 =
            stage.shop.query_one("SELECT count(*) FROM orders WHERE answers > 0", &[]).await?.try_get(0)?;
        bar.set_position(settled.unsigned_abs());
        while settled * 4 / PAYMENTS > quarters {
            quarters += 1;
            if bar.is_hidden() || quarters == 4 {
                bar.suspend(|| tell(&format!("  {settled} of {PAYMENTS} settled after {:.1?}", began.elapsed())))?;
            }
        }
        if posted < PAYMENTS && posted - settled < 8 * AT_ONCE {
            stage.shop.execute("SELECT place_orders($1, $2)", &[&(posted + 1), &AT_ONCE]).await?;
            posted += AT_ONCE;
        } else {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if settled >= PAYMENTS * 2 / 5 && !std::mem::replace(&mut killed, true) {
            let [shop, bank] = stage.kill_and_replace().await?;
            let news = format!(
                "  SIGKILL to a shop instance (pid {shop}) and a bank instance (pid {bank}) in mid-work; both start again"
            );
            bar.suspend(|| tell(&news))?;
        }
        stage.check()?;
        ensure!(
            began.elapsed() < Duration::from_secs(120),
            "only {settled} of {PAYMENTS} payments have settled after two minutes"
        );
    }
    bar.finish_and_clear();

    let books = Books::reconcile(&stage.shop, &stage.bank).await?;
    let shop = Admin::connect(Config::existing(&stage.shop_url).nats(stage.nats.url())).await?;
    let reports = shop.reconcile(&Reconcile::all()).await?;
    if json {
        output::json(&books)?;
    } else {
        for example in shop.list(&Filter::all().processing(Processing::Rejected), 1).await? {
            say!("\nOne payment, as the shop knows it (`postack show {}`):\n", example.id)?;
            show::print(&shop.show(&Filter::all().id(example.id)).await?)?;
        }
        say!("\nThe books, from both databases:\n")?;
        books.print()?;
        say!("\nThe shop asks the bank, with no access to its database (`postack reconcile`):\n")?;
        reports.iter().try_for_each(reconcile::print)?;
    }
    ensure!(books.balance(), "the books do not balance");
    ensure!(reports.iter().all(|report| report.outcome == Outcome::Agree), "the shop and the bank do not agree");
    Ok(stage)
}
