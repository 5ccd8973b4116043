//! Posting and handling in transactions of sqlx 0.9. It needs the feature `sqlx-0_9`.
//!
//! ```no_run
//! use postack::{Config, Consumer, HandlerError, Message, Posting, Producer, Verdict, sqlx_0_9};
//! use sqlx::{PgConnection, PgPool};
//!
//! async fn charge(tx: &mut PgConnection, posting: &Message) -> Result<Verdict, HandlerError> {
//!     sqlx::query("INSERT INTO charges VALUES ($1)").bind(posting.id()).execute(tx).await?;
//!     Ok(Verdict::ok("charged"))
//! }
//!
//! # async fn example(config: Config, shop: Producer, pool: PgPool) -> postack::Result<()> {
//! let bank = Consumer::new(config).handler(sqlx_0_9::handler(&pool, charge)).start().await?;
//!
//! let mut tx = pool.begin().await?;
//! let receipt = sqlx_0_9::post(&shop, &mut tx, Posting::to("bank").json(&60)?).await?;
//! tx.commit().await?;
//! # Ok(())
//! # }
//! ```

use std::{borrow::Borrow, error::Error, pin::Pin, sync::Arc};

use postack_engine::execute::{Borrowing, BorrowingState};
use postack_store::{EndedByHandler, posting_error};
use sqlx::{AssertSqlSafe, PgConnection, PgPool};

use crate::{Answer, HandlerError, Handling, Message, Posting, Producer, Receipt, Result, Settlement, Statement};

/// Records a posting in `tx`: it is sent if and only if `tx` commits. An `IdConflict` error aborts `tx`.
pub async fn post(producer: &Producer, tx: &mut PgConnection, posting: Posting) -> Result<Receipt> {
    let (statement, receipt) = producer.post_statement(posting)?;
    let posted = execute(tx, statement.sql().into(), &statement).await;
    posted.map(|_| receipt).map_err(|error| posting_error(sql_state(&error).as_deref(), error))
}

/// An `async fn` that handles each message in a transaction from `pool`, which must be on the participant's database.
///
/// postack begins and commits that transaction: a message whose handler ends it becomes a dead letter at once. The
/// handler's time-out is its `statement_timeout`.
pub fn handler<T, F>(pool: &PgPool, handler: F) -> Handling<T>
where
    T: Answer,
    F: for<'a> Borrowing<'a, &'a mut PgConnection, T::Input, T> + Send + Sync + 'static,
{
    handling(pool, handler, |handler, tx, input| Box::pin(async move { handler(tx, input).await }))
}

/// The same for one that takes a reference to `state` before the transaction and the message.
pub fn handler_with_state<T, S, F>(pool: &PgPool, state: S, handler: F) -> Handling<T>
where
    T: Answer,
    S: Send + Sync + 'static,
    F: for<'a> BorrowingState<'a, S, &'a mut PgConnection, T::Input, T> + Send + Sync + 'static,
{
    handling(pool, (state, handler), |(state, handler), tx, input| {
        Box::pin(async move { handler(state, tx, input).await })
    })
}

/// How to call a handler `H`.
type Call<H, T> = for<'a> fn(&'a H, &'a mut PgConnection, &'a <T as Answer>::Input) -> Calling<'a, T>;
type Calling<'a, T> = Pin<Box<dyn Future<Output = Result<T, HandlerError>> + Send + 'a>>;

/// True only in the transaction that we began.
const IS_OURS: &str = "coalesce(current_setting('postack.transaction', true) = 'lent', false)";

fn handling<T: Answer, H: Send + Sync + 'static>(pool: &PgPool, handler: H, call: Call<H, T>) -> Handling<T> {
    let shared = Arc::new((pool.clone(), handler));
    Handling::own_transaction(move |message, settlement| {
        let shared = shared.clone();
        async move { attempt(&shared.0, (&shared.1, call), &message, settlement).await }
    })
}

async fn attempt<T: Answer, H>(
    pool: &PgPool,
    (handler, call): (&H, Call<H, T>),
    message: &Message,
    settlement: Settlement<T>,
) -> Result<(), HandlerError> {
    let (input, limit) = (T::input(message)?, settlement.timeout().as_millis().min(i32::MAX as u128));
    // No query runs before the handler's first, so the handler can still choose its isolation level.
    let begin = format!(
        "BEGIN; SET LOCAL postack.transaction = 'lent';
         SET LOCAL statement_timeout = {limit}; SET LOCAL idle_in_transaction_session_timeout = {limit}"
    );
    // A lack of connections is not the message's fault, whatever its cause.
    let no_connection = |error| HandlerError::from(error).with_sql_state(|_| Some("53300".into()));
    let mut tx = pool.begin_with(AssertSqlSafe(begin)).await.map_err(no_connection)?;

    let settled = async {
        let statement = settlement.statement(call(handler, &mut tx, input.borrow()).await?)?;
        Ok::<_, HandlerError>(execute(&mut tx, format!("{} WHERE {IS_OURS}", statement.sql()), &statement).await? > 0)
    };
    let outcome = match settled.await {
        Ok(true) => tx.commit().await.map_err(HandlerError::from),
        Ok(false) => Err(EndedByHandler.into()),
        Err(error) => match sqlx::query_scalar(AssertSqlSafe(format!("SELECT {IS_OURS}"))).fetch_one(&mut *tx).await {
            Ok(false) => Err(EndedByHandler.into()),
            _ => Err(error),
        },
    };
    outcome.map_err(|error| error.with_sql_state(sql_state))
}

/// Returns the number of rows.
async fn execute(tx: &mut PgConnection, sql: String, statement: &Statement) -> sqlx::Result<u64> {
    let query = statement.values().iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, value| query.bind(value));
    Ok(query.execute(tx).await?.rows_affected())
}

fn sql_state(error: &(dyn Error + 'static)) -> Option<String> {
    match error.downcast_ref()? {
        sqlx::Error::Database(refusal) => refusal.code().map(Into::into),
        sqlx::Error::Io(_) => Some("08006".into()),
        _ => None,
    }
}
