//! The forms in which a statement's result reaches its caller.

use std::future::poll_fn;
use std::task::{Context, Poll};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects, Outlet};
use sqlx::{Describe, SqlStr};
use sqlx_core::ext::async_stream::Yielder;
use tokio::task::yield_now;

use super::Session;
use super::buffers::ROWS_MEASURED;
use super::statements::{Partial, StatementFacts};
use crate::Backend;
use crate::backend::{Pending, Query, Step, Steps};
use crate::watched::{Counted, Rows};

/// The size at which a batch of a stream's rows is sent, even though more are ready.
const BATCH: usize = 32 << 10;
/// While a server sends faster than sqlx reads, sqlx never yields, and nothing could stop the statement. So the loops
/// here yield after this many rows or batches.
const ROWS_IN_A_ROW: usize = 2048;
const BATCHES_IN_A_ROW: usize = 16;

/// Steps that are sent to the caller together, as each send takes a lock and may wake a task.
struct Batch<DB: Backend> {
    steps: Vec<Step<DB>>,
    bytes: usize,
    /// Set if the stream has ended after these steps.
    end: Option<sqlx::Result<()>>,
}

impl<DB: Backend> Batch<DB> {
    /// Waits for one step, and adds any further steps that are ready. `finished` counts the statements that end.
    fn poll(source: &mut Steps<'_, DB>, finished: &mut usize, cx: &mut Context<'_>) -> Poll<Self> {
        let mut batch = Self { steps: Vec::new(), bytes: 0, end: None };
        while batch.bytes < BATCH && batch.end.is_none() {
            match source.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok(step))) => {
                    *finished += usize::from(step.is_left());
                    batch.bytes += size_of::<Step<DB>>() + step.as_ref().right().map_or(0, DB::size);
                    batch.steps.push(step);
                }
                Poll::Ready(end) => batch.end = Some(end.transpose().map(drop)),
                Poll::Pending if batch.steps.is_empty() => return Poll::Pending,
                Poll::Pending => break,
            }
        }
        Poll::Ready(batch)
    }
}

fn measure<DB: Backend>(step: &Step<DB>, count: usize, largest_row: &mut usize) {
    if DB::HAS_SOCKET && count <= ROWS_MEASURED {
        *largest_row = step.as_ref().right().map_or(0, DB::size).max(*largest_row);
    }
}

impl<DB: Backend> Session<DB> {
    /// Reads the whole reply, as an error can follow the rows, and folds it into one value.
    pub async fn gather<T: Default + Send + 'static>(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: Option<&Outlet<Counted<T>>>,
        add: fn(&mut T, Step<DB>),
    ) -> Result<Counted<T>, Error> {
        let statement = self.describe(&mut query, effects);
        self.run(statement, outlet, move |connection, _, Partial { value, finished, largest_row }| {
            let (all, rows): &mut Counted<T> = value.insert(Default::default());
            Box::pin(async move {
                let mut source = DB::fetch_many(connection, query);
                for count in 1_usize.. {
                    let Some(step) = source.try_next().await? else { break };
                    *finished += usize::from(step.is_left());
                    measure::<DB>(&step, count, largest_row);
                    rows.add::<DB>(&step);
                    add(all, step);
                    if count.is_multiple_of(ROWS_IN_A_ROW) {
                        yield_now().await;
                    }
                }
                Ok(())
            })
        })
        .await
    }

    pub async fn first_row(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: Option<&Outlet<Counted<Option<DB::Row>>>>,
    ) -> Result<Counted<Option<DB::Row>>, Error> {
        if DB::MAKES_ROWS_ON_DEMAND && effects.access == Access::Reads {
            let statement = self.describe(&mut query, effects);
            let counted = |row: Option<_>| {
                let rows = Rows::returned(row.is_some().into());
                (row, rows)
            };
            return self
                .run_whole(statement, outlet, |connection| {
                    Box::pin(DB::fetch_optional(connection, query).map_ok(counted))
                })
                .await;
        }
        self.gather((query, effects), outlet, |first, step| *first = first.take().or(step.right())).await
    }

    /// Sends the steps as they come, and then an empty batch.
    pub async fn stream(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Vec<Step<DB>>>,
    ) -> Result<Vec<Step<DB>>, Error> {
        let statement = self.describe(&mut query, effects);
        self.run(statement, Some(outlet), |connection, outlet, Partial { value, finished, largest_row }| {
            let outlet = outlet.expect("it was given one");
            *value = Some(Vec::new());
            Box::pin(async move {
                let (mut source, mut count) = (DB::fetch_many(connection, query), 0_usize);
                loop {
                    let Batch::<DB> { steps, bytes, end } =
                        poll_fn(|cx| Batch::poll(&mut source, finished, cx)).await;
                    *largest_row = bytes.max(*largest_row);
                    if !steps.is_empty() {
                        outlet.send(steps, bytes).await;
                    }
                    if let Some(end) = end {
                        return end;
                    }
                    count += 1;
                    if count.is_multiple_of(BATCHES_IN_A_ROW) {
                        yield_now().await;
                    }
                }
            })
        })
        .await
    }

    /// Gives a borrower the steps one by one, as it asks for them.
    pub async fn stream_to(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        steps: Yielder<Step<DB>>,
    ) -> Result<(), Error> {
        let statement = self.describe(&mut query, effects);
        self.run(statement, None, |connection, _, Partial { value, finished, largest_row }| {
            *value = Some(());
            Box::pin(async move {
                let mut source = DB::fetch_many(connection, query);
                for count in 1_usize.. {
                    let Some(step) = source.try_next().await? else { break };
                    measure::<DB>(&step, count, largest_row);
                    *finished += usize::from(step.is_left());
                    steps.r#yield(step).await;
                }
                Ok(())
            })
        })
        .await
    }

    pub async fn prepare(
        &mut self,
        sql: SqlStr,
        types: Vec<DB::TypeInfo>,
        outlet: Option<&Outlet<DB::Statement>>,
    ) -> Result<DB::Statement, Error> {
        self.run_whole(Default::default(), outlet, |connection| {
            Box::pin(async move { DB::prepare(connection, sql, &types).await })
        })
        .await
    }

    pub async fn describe_sql(
        &mut self,
        sql: SqlStr,
        outlet: Option<&Outlet<Describe<DB>>>,
    ) -> Result<Describe<DB>, Error> {
        self.run_whole(Default::default(), outlet, |connection| DB::describe(connection, sql)).await
    }

    /// Runs `work`, which writes nothing and returns a single value.
    async fn run_whole<T: Send + 'static>(
        &mut self,
        statement: StatementFacts,
        outlet: Option<&Outlet<T>>,
        work: impl for<'c> FnOnce(&'c mut DB::Connection) -> Pending<'c, T>,
    ) -> Result<T, Error> {
        self.run(statement, outlet, |connection, _, partial| {
            Box::pin(work(connection).map_ok(|value| partial.value = Some(value)))
        })
        .await
    }
}
