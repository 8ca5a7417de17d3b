//! A read, a lone write and a transaction, written for each library.

use futures_util::future::{try_join_all, try_join3};
use scopepool::{Error, PgPool, transaction};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, NoTls, Socket, Statement, ToStatement, Transaction};

use crate::work::{ACCOUNT, READ, SQL, Step};

pub const SIZE: usize = 8;

pub trait Library: Clone + Send + Sync + 'static {
    fn read(&self, account: i32) -> impl Future<Output = i32> + Send;
    fn write(&self, account: i32) -> impl Future<Output = ()> + Send;
    fn transact(&self, steps: &[Step]) -> impl Future<Output = ()> + Send;
}

fn params(step: &Step) -> Vec<&(dyn ToSql + Sync)> {
    step.values().iter().map(|value| value as _).collect()
}

/// One step, for the libraries that hand out the driver's own transaction.
async fn run(open: &Transaction<'_>, statement: &(impl ToStatement + Sync + ?Sized), step: &Step) {
    if step.is_read() {
        open.query(statement, &params(step)).await.unwrap()[0].get::<_, i32>(0);
    } else {
        open.execute(statement, &params(step)).await.unwrap();
    }
}

pub fn scopepool(url: &str) -> PgPool {
    PgPool::builder(scopepool::Postgres::from_url(url).unwrap()).max_size(SIZE).build().unwrap()
}

/// Each statement finds the transaction by itself, as if it came from a function of its own.
#[derive(Clone)]
pub struct Scopepool {
    pub pool: PgPool,
    pub queues: bool,
}

impl Library for Scopepool {
    async fn read(&self, account: i32) -> i32 {
        self.pool.query(SQL[READ], &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, account: i32) {
        self.pool.execute(SQL[ACCOUNT], &[&account, &1]).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let work = async {
            for step in steps {
                let (sql, params) = (SQL[step.statement], params(step));
                if step.is_read() {
                    self.pool.query(sql, &params).await?[0].get::<_, i32>(0);
                } else if self.queues {
                    self.pool.queue(sql, &params).await?;
                } else {
                    self.pool.execute(sql, &params).await?;
                }
            }
            Ok::<_, Error>(())
        };
        transaction(work).await.unwrap();
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    AsItsReadme,
    /// With `prepare_cached`. Its default already sends no ping.
    Tuned,
    /// Like `Tuned`, and all statements up to a read or to `COMMIT` are sent at once. That takes one function that
    /// knows them all, and a failed `BEGIN` would let them commit one by one.
    PipelinedByHand,
}

pub fn deadpool<T>(url: &str, tls: T) -> deadpool_postgres::Pool
where
    T: MakeTlsConnect<Socket, Stream: Send + Sync, TlsConnect: Send + Sync> + Clone + Send + Sync + 'static,
    <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
{
    let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), tls);
    deadpool_postgres::Pool::builder(manager).max_size(SIZE).build().unwrap()
}

#[derive(Clone)]
pub struct Deadpool(deadpool_postgres::Pool, Style);

impl Deadpool {
    pub fn new(url: &str, style: Style) -> Self {
        Self(deadpool(url, NoTls), style)
    }

    async fn prepare(&self, db: &deadpool_postgres::Client, sql: &str) -> Statement {
        if self.1 == Style::AsItsReadme { db.prepare(sql).await } else { db.prepare_cached(sql).await }
            .unwrap()
    }

    async fn pipeline(db: &deadpool_postgres::Client, steps: &[Step]) {
        let mut flights = steps.split_inclusive(Step::is_read).enumerate().peekable();
        while let Some((number, flight)) = flights.next() {
            let mut prepared = Vec::with_capacity(flight.len());
            for step in flight {
                prepared.push((db.prepare_cached(SQL[step.statement]).await.unwrap(), params(step)));
            }
            let control = async |sql, is_due| if is_due { db.batch_execute(sql).await } else { Ok(()) };
            let statements =
                try_join_all(prepared.iter().map(|(statement, params)| db.query(statement, params)));
            try_join3(control("BEGIN", number == 0), statements, control("COMMIT", flights.peek().is_none()))
                .await
                .unwrap();
        }
    }
}

impl Library for Deadpool {
    async fn read(&self, account: i32) -> i32 {
        let db = self.0.get().await.unwrap();
        db.query(&self.prepare(&db, SQL[READ]).await, &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, account: i32) {
        let db = self.0.get().await.unwrap();
        db.execute(&self.prepare(&db, SQL[ACCOUNT]).await, &[&account, &1]).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let mut db = self.0.get().await.unwrap();
        if self.1 == Style::PipelinedByHand {
            return Self::pipeline(&db, steps).await;
        }
        let open = db.transaction().await.unwrap();
        for step in steps {
            let sql = SQL[step.statement];
            let statement =
                if self.1 == Style::Tuned { open.prepare_cached(sql).await } else { open.prepare(sql).await };
            run(&open, &statement.unwrap(), step).await;
        }
        open.commit().await.unwrap();
    }
}

#[derive(Clone)]
pub struct Bb8(bb8::Pool<bb8_postgres::PostgresConnectionManager<NoTls>>);

impl Bb8 {
    pub async fn new(url: &str) -> Self {
        let manager = bb8_postgres::PostgresConnectionManager::new(url.parse().unwrap(), NoTls);
        Self(bb8::Pool::builder().max_size(SIZE as u32).build(manager).await.unwrap())
    }
}

impl Library for Bb8 {
    async fn read(&self, account: i32) -> i32 {
        self.0.get().await.unwrap().query(SQL[READ], &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, account: i32) {
        self.0.get().await.unwrap().execute(SQL[ACCOUNT], &[&account, &1]).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let mut db = self.0.get().await.unwrap();
        let open = db.transaction().await.unwrap();
        for step in steps {
            run(&open, SQL[step.statement], step).await;
        }
        open.commit().await.unwrap();
    }
}

/// bb8 has no statement cache, so tuning it takes a manager that prepares at connect.
pub struct Preparing(String);

impl bb8::ManageConnection for Preparing {
    type Connection = (Client, Vec<Statement>);
    type Error = tokio_postgres::Error;

    async fn connect(&self) -> Result<Self::Connection, Self::Error> {
        let client = harness::connect(&self.0).await;
        let statements = try_join_all(SQL.map(|sql| client.prepare(sql))).await?;
        Ok((client, statements))
    }

    async fn is_valid(&self, (client, _): &mut Self::Connection) -> Result<(), Self::Error> {
        client.check_connection().await
    }

    fn has_broken(&self, (client, _): &mut Self::Connection) -> bool {
        client.is_closed()
    }
}

pub async fn tuned_bb8(url: &str) -> bb8::Pool<Preparing> {
    let builder = bb8::Pool::builder().max_size(SIZE as u32).test_on_check_out(false);
    builder.build(Preparing(url.into())).await.unwrap()
}

impl Library for bb8::Pool<Preparing> {
    async fn read(&self, account: i32) -> i32 {
        let (client, statements) = &*self.get().await.unwrap();
        client.query(&statements[READ], &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, account: i32) {
        let (client, statements) = &*self.get().await.unwrap();
        client.execute(&statements[ACCOUNT], &[&account, &1]).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let (client, statements) = &mut *self.get().await.unwrap();
        let open = client.transaction().await.unwrap();
        for step in steps {
            run(&open, &statements[step.statement], step).await;
        }
        open.commit().await.unwrap();
    }
}

/// Tuned, it does not ping before handing a connection out. Its ping on return cannot be turned off.
pub async fn sqlx(url: &str, tuned: bool) -> sqlx::PgPool {
    sqlx::postgres::PgPoolOptions::new()
        .max_connections(SIZE as u32)
        .test_before_acquire(!tuned)
        .connect(url)
        .await
        .unwrap()
}

fn sqlx_query(step: &Step) -> sqlx::query::Query<'_, sqlx::Postgres, sqlx::postgres::PgArguments> {
    step.values().iter().fold(sqlx::query(SQL[step.statement]), |query, value| query.bind(value))
}

impl Library for sqlx::PgPool {
    async fn read(&self, account: i32) -> i32 {
        sqlx::query_scalar(SQL[READ]).bind(account).fetch_one(self).await.unwrap()
    }

    async fn write(&self, account: i32) {
        sqlx::query(SQL[ACCOUNT]).bind(account).bind(1).execute(self).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let mut open = self.begin().await.unwrap();
        for step in steps {
            sqlx_query(step).fetch_optional(&mut *open).await.unwrap();
        }
        open.commit().await.unwrap();
    }
}

pub fn sqlx_on_scopepool(url: &str) -> scopepool_sqlx::PgPool {
    scopepool_sqlx::PgPool::builder(url.parse().unwrap()).max_size(SIZE).build().unwrap().into()
}

impl Library for scopepool_sqlx::PgPool {
    async fn read(&self, account: i32) -> i32 {
        sqlx::query_scalar(SQL[READ]).bind(account).fetch_one(self).await.unwrap()
    }

    async fn write(&self, account: i32) {
        sqlx::query(SQL[ACCOUNT]).bind(account).bind(1).execute(self).await.unwrap();
    }

    async fn transact(&self, steps: &[Step]) {
        let work = async {
            for step in steps {
                sqlx_query(step).fetch_optional(self).await?;
            }
            Ok::<_, sqlx::Error>(())
        };
        transaction(work).await.unwrap();
    }
}
