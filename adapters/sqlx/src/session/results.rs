//! The forms in which a statement's result reaches its caller.

use std::pin::pin;

use futures_util::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::adapter::{Access, Effects, Outlet};

use super::Session;
use super::statements::{Partial, Statement};
use crate::Backend;
use crate::backend::{Pending, Query, Step};

fn steps<'c, DB: Backend>(
    connection: &'c mut DB::Connection,
    query: Query<DB>,
    finished: &'c mut usize,
) -> impl Stream<Item = sqlx::Result<Step<DB>>> + 'c {
    let steps = DB::fetch_many(connection, query).inspect_ok(|step| *finished += usize::from(step.is_left()));
    // While a server sends faster than sqlx reads, sqlx never yields, and nothing could stop the statement.
    steps.enumerate().then(|(count, step)| async move {
        if count % 1024 == 1023 {
            tokio::task::yield_now().await;
        }
        step
    })
}

impl<DB: Backend> Session<DB> {
    /// Reads the whole reply, as an error can follow the rows, and folds it into one value.
    pub async fn gather<T: Default + Send + 'static>(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: &Outlet<T>,
        add: fn(&mut T, Step<DB>),
    ) -> Result<T, Error> {
        let statement = self.describe(&mut query, effects);
        self.run(statement, outlet, move |connection, _, Partial { value, finished }| {
            let all = value.insert(T::default());
            Box::pin(steps(connection, query, finished).try_for_each(move |step| {
                add(all, step);
                std::future::ready(Ok(()))
            }))
        })
        .await
    }

    pub async fn first_row(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Option<DB::Row>>,
    ) -> Result<Option<DB::Row>, Error> {
        if DB::MAKES_ROWS_ON_DEMAND && effects.access == Access::Reads {
            let statement = self.describe(&mut query, effects);
            return self
                .run_whole(statement, outlet, |connection| DB::fetch_optional(connection, query))
                .await;
        }
        self.gather((query, effects), outlet, |first, step| *first = first.take().or(step.right())).await
    }

    /// Sends each step as it comes, and then `None`.
    pub async fn stream(
        &mut self,
        (mut query, effects): (Query<DB>, Effects),
        outlet: &Outlet<Option<Step<DB>>>,
    ) -> Result<Option<Step<DB>>, Error> {
        let statement = self.describe(&mut query, effects);
        self.run(statement, outlet, |connection, outlet, Partial { value, finished }| {
            *value = Some(None);
            Box::pin(async move {
                let mut steps = pin!(steps(connection, query, finished));
                while let Some(step) = steps.try_next().await? {
                    let bytes = step.as_ref().right().map_or(0, DB::size);
                    outlet.send(Some(step), bytes).await;
                }
                Ok(())
            })
        })
        .await
    }

    /// Runs `work`, which writes nothing and has its value only at its end.
    pub async fn run_whole<T: Send + 'static>(
        &mut self,
        statement: Statement,
        outlet: &Outlet<T>,
        work: impl for<'c> FnOnce(&'c mut DB::Connection) -> Pending<'c, T>,
    ) -> Result<T, Error> {
        self.run(statement, outlet, |connection, _, partial| {
            Box::pin(work(connection).map_ok(|value| partial.value = Some(value)))
        })
        .await
    }
}
