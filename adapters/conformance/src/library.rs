//! Opening a pool through each library.

use std::sync::Arc;
use std::time::Duration;

use scopepool::pool::Builder;
use scopepool::{Manager, Pool, Postgres};
use scopepool_sqlx::Sqlx;

use crate::subjects::Orm;
use crate::{Engine, Subject};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Library {
    Native,
    Diesel,
    Sqlx,
    SeaOrm,
}

/// The settings of a pool that tests vary.
#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub size: usize,
    pub require_context: bool,
    pub transaction_pooler: bool,
    /// The deadline of a dial, a commit and a clean-up, in place of their defaults.
    pub patience: Option<Duration>,
}

impl Setup {
    pub fn of(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    fn build<M: Manager>(self, builder: Builder<M>) -> Pool<M> {
        let builder = builder.max_size(self.size).require_context(self.require_context);
        let hurry = |builder: Builder<M>, limit| {
            builder.dial_timeout(limit).commit_timeout(limit).cleanup_timeout(limit)
        };
        self.patience.into_iter().fold(builder, hurry).build().unwrap()
    }
}

impl Library {
    /// The first URL is the primary's, and any others are its replicas'.
    pub fn open(self, engine: Engine, urls: &[&str], size: usize) -> Arc<dyn Subject> {
        self.open_with(engine, urls, Setup::of(size))
    }

    pub fn open_with(self, engine: Engine, urls: &[&str], setup: Setup) -> Arc<dyn Subject> {
        macro_rules! routed {
            ($type:ty, $builder:expr) => {{
                let mut pools = urls.iter().map(|url| <$type>::from(setup.build($builder(*url))));
                pools.next().unwrap().with_replicas(pools)
            }};
        }
        macro_rules! on_sqlx {
            ($database:ty, $tune:expr) => {{
                let builder = |url: &str| Pool::builder($tune(Sqlx::<$database>::new(url.parse().unwrap())));
                let pool = routed!(scopepool_sqlx::Pool<$database>, builder);
                if self == Self::Sqlx { Arc::new(pool) } else { Arc::new(Orm(pool)) }
            }};
        }
        let postgres =
            |url: &str| Postgres::from_url(url).unwrap().transaction_pooler(setup.transaction_pooler);
        let tune = |manager: Sqlx<sqlx::Postgres>| {
            manager.own_lock_timeout(Duration::from_secs(2)).transaction_pooler(setup.transaction_pooler)
        };
        match (self, engine) {
            (Self::Native, _) => Arc::new(routed!(scopepool::PgPool, |url| Pool::builder(postgres(url)))),
            (Self::Diesel, _) => {
                // Its usual hook sets the time zone, which is refused behind a pooler.
                let builder =
                    if setup.transaction_pooler { Pool::builder } else { scopepool_diesel::PgPool::builder };
                Arc::new(routed!(scopepool_diesel::PgPool, |url| builder(postgres(url))))
            }
            (_, Engine::Postgres) => on_sqlx!(sqlx::Postgres, tune),
            (_, Engine::MySql) => on_sqlx!(sqlx::MySql, std::convert::identity),
            (_, Engine::Sqlite) => on_sqlx!(sqlx::Sqlite, std::convert::identity),
        }
    }
}
