//! The same two requests, written for each library.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use scopepool::{PgPool, transaction};
use tokio::sync::Semaphore;
use tokio_postgres::{Client, NoTls, Statement};

pub const SIZE: usize = 8;
const READ: &str = "SELECT abalance FROM pgbench_accounts WHERE aid = $1";
pub const WRITE: &str = "UPDATE pgbench_accounts SET abalance = abalance + $2 WHERE aid = $1";

pub trait Library: Clone + Send + Sync + 'static {
    fn read(&self, account: i32) -> impl Future<Output = i32> + Send;
    fn write(&self, accounts: [i32; 2]) -> impl Future<Output = ()> + Send;
}

pub fn scopepool(url: &str) -> PgPool {
    PgPool::builder(scopepool::Postgres::from_url(url).unwrap()).max_size(SIZE).build().unwrap()
}

impl Library for PgPool {
    async fn read(&self, account: i32) -> i32 {
        self.get().await.unwrap().query(READ, &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, [from, to]: [i32; 2]) {
        let work = async {
            self.get().await?.execute(WRITE, &[&from, &-1]).await?;
            self.get().await?.execute(WRITE, &[&to, &1]).await
        };
        transaction(work).await.unwrap();
    }
}

/// Tuned, it uses `prepare_cached`. Its default already sends no ping.
#[derive(Clone)]
pub struct Deadpool<const TUNED: bool>(deadpool_postgres::Pool);

impl<const TUNED: bool> Deadpool<TUNED> {
    pub fn new(url: &str) -> Self {
        let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), NoTls);
        Self(deadpool_postgres::Pool::builder(manager).max_size(SIZE).build().unwrap())
    }
}

impl<const TUNED: bool> Library for Deadpool<TUNED> {
    async fn read(&self, account: i32) -> i32 {
        let db = self.0.get().await.unwrap();
        let statement = if TUNED { db.prepare_cached(READ).await } else { db.prepare(READ).await };
        db.query(&statement.unwrap(), &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, accounts: [i32; 2]) {
        let mut db = self.0.get().await.unwrap();
        let open = db.transaction().await.unwrap();
        for (account, change) in accounts.into_iter().zip([-1, 1]) {
            let statement = if TUNED { open.prepare_cached(WRITE).await } else { open.prepare(WRITE).await };
            open.execute(&statement.unwrap(), &[&account, &change]).await.unwrap();
        }
        open.commit().await.unwrap();
    }
}

/// A client with both statements prepared.
pub struct Prepared(Client, Statement, Statement);

impl Prepared {
    async fn new(client: Client) -> Self {
        let (read, write) = (client.prepare(READ).await.unwrap(), client.prepare(WRITE).await.unwrap());
        Self(client, read, write)
    }

    async fn read(&self, account: i32) -> i32 {
        self.0.query(&self.1, &[&account]).await.unwrap()[0].get(0)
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
        self.0.get().await.unwrap().query(READ, &[&account]).await.unwrap()[0].get(0)
    }

    async fn write(&self, accounts: [i32; 2]) {
        let mut db = self.0.get().await.unwrap();
        let open = db.transaction().await.unwrap();
        for (account, change) in accounts.into_iter().zip([-1, 1]) {
            open.execute(WRITE, &[&account, &change]).await.unwrap();
        }
        open.commit().await.unwrap();
    }
}

/// bb8 has no statement cache, so tuning it takes a manager that prepares at connect.
pub struct Preparing(String);

impl bb8::ManageConnection for Preparing {
    type Connection = Prepared;
    type Error = tokio_postgres::Error;

    async fn connect(&self) -> Result<Prepared, Self::Error> {
        Ok(Prepared::new(harness::connect(&self.0).await).await)
    }

    async fn is_valid(&self, db: &mut Prepared) -> Result<(), Self::Error> {
        db.0.check_connection().await
    }

    fn has_broken(&self, db: &mut Prepared) -> bool {
        db.0.is_closed()
    }
}

pub async fn tuned_bb8(url: &str) -> bb8::Pool<Preparing> {
    bb8::Pool::builder()
        .max_size(SIZE as u32)
        .test_on_check_out(false)
        .build(Preparing(url.into()))
        .await
        .unwrap()
}

impl Library for bb8::Pool<Preparing> {
    async fn read(&self, account: i32) -> i32 {
        self.get().await.unwrap().read(account).await
    }

    async fn write(&self, accounts: [i32; 2]) {
        let Prepared(client, _, write) = &mut *self.get().await.unwrap();
        let open = client.transaction().await.unwrap();
        for (account, change) in accounts.into_iter().zip([-1, 1]) {
            open.execute(&*write, &[&account, &change]).await.unwrap();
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

impl Library for sqlx::PgPool {
    async fn read(&self, account: i32) -> i32 {
        sqlx::query_scalar(READ).bind(account).fetch_one(self).await.unwrap()
    }

    async fn write(&self, accounts: [i32; 2]) {
        let mut open = self.begin().await.unwrap();
        for (account, change) in accounts.into_iter().zip([-1, 1]) {
            sqlx::query(WRITE).bind(account).bind(change).execute(&mut *open).await.unwrap();
        }
        open.commit().await.unwrap();
    }
}

/// tokio-postgres with no safety at all: `BEGIN` pipelined, nothing checked, nothing cleaned.
pub struct Bare {
    all: Vec<Prepared>,
    free: Mutex<VecDeque<usize>>,
    permits: Semaphore,
    /// Set if reads go round all connections without taking one.
    turn: Option<AtomicUsize>,
}

impl Bare {
    pub async fn new(url: &str, pipelined: bool) -> Arc<Self> {
        let all = futures_util::future::join_all(
            (0..SIZE).map(|_| async { Prepared::new(harness::connect(url).await).await }),
        )
        .await;
        Arc::new(Self {
            all,
            free: Mutex::new((0..SIZE).collect()),
            permits: Semaphore::new(SIZE),
            turn: pipelined.then(Default::default),
        })
    }

    async fn with<'a, F: Future>(&'a self, work: impl FnOnce(&'a Prepared) -> F) -> F::Output {
        let _permit = self.permits.acquire().await;
        let index = self.free.lock().unwrap().pop_back().unwrap();
        let output = work(&self.all[index]).await;
        self.free.lock().unwrap().push_back(index);
        output
    }
}

impl Library for Arc<Bare> {
    async fn read(&self, account: i32) -> i32 {
        match &self.turn {
            Some(turn) => self.all[turn.fetch_add(1, Relaxed) % SIZE].read(account).await,
            None => self.with(|db| db.read(account)).await,
        }
    }

    async fn write(&self, [from, to]: [i32; 2]) {
        self.with(|Prepared(client, _, write)| async move {
            let first = async { client.execute(write, &[&from, &-1]).await };
            futures_util::future::try_join(client.batch_execute("BEGIN"), first).await.unwrap();
            client.execute(write, &[&to, &1]).await.unwrap();
            client.batch_execute("COMMIT").await.unwrap();
        })
        .await;
    }
}
