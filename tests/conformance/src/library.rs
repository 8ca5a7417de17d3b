//! Opening a pool through each library.

use std::sync::Arc;
use std::time::Duration;

use scopepool::pool::{Builder, StatementReport};
use scopepool::{Manager, Pool, Postgres};
use scopepool_sqlx::{Backend, Sqlx};

use crate::subjects::Orm;
use crate::{Engine, Subject};

const OWN_LOCK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Library {
    Native,
    Diesel,
    Sqlx,
    SeaOrm,
}

/// A pool's choice about work that has no context or no tenant.
#[derive(Clone, Copy, Default)]
pub enum Requires {
    /// `require_context(false)`, which lets tests use tenant settings and also work without them.
    #[default]
    Nothing,
    Context,
    Setting(&'static str),
    /// The pool has made no choice.
    Undecided,
}

/// The settings of a pool that tests vary. `None` and `false` stand for the pool's defaults.
#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub size: usize,
    pub requires: Requires,
    pub transaction_pooler: Option<bool>,
    pub never_borrows_from_scopes: bool,
    pub take_from_idle_scopes: bool,
    pub stale_after_transaction: bool,
    pub always_reset: bool,
    pub wait_timeout: Option<Duration>,
    pub max_replica_lag: Option<Duration>,
    /// The deadline of connecting and of a clean-up, and without a `statement_timeout`, of a commit.
    pub patience: Option<Duration>,
    /// It takes precedence over `patience`.
    pub commit_timeout: Option<Duration>,
    /// Only the native manager has this.
    pub statement_timeout: Option<Duration>,
    pub stream_buffer: Option<usize>,
    /// Only sqlx and SeaORM have this.
    pub lend_timeout: Option<Duration>,
    /// SQL for the after-connect hook.
    pub after_connect: Option<&'static str>,
    pub slow_statement: Option<Duration>,
    pub on_statement: Option<&'static (dyn Fn(&StatementReport<'_>) + Send + Sync)>,
}

impl Setup {
    pub fn of(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    fn build<M: Manager>(self, builder: Builder<M>) -> Pool<M> {
        let builder = match self.requires {
            Requires::Nothing => builder.require_context(false),
            Requires::Context => builder.require_context(true),
            Requires::Setting(name) => builder.require_setting(name),
            Requires::Undecided => builder,
        };
        let mut builder = builder
            .max_size(self.size)
            .borrow_from_scopes(!self.never_borrows_from_scopes)
            .take_from_idle_scopes(self.take_from_idle_scopes)
            .stale_after_transaction(self.stale_after_transaction)
            .always_reset(self.always_reset);
        if let Some(limit) = self.patience {
            builder = builder.dial_timeout(limit).cleanup_timeout(limit);
            if self.statement_timeout.is_none() {
                builder = builder.commit_timeout(limit);
            }
        }
        let builder = self.slow_statement.into_iter().fold(builder, Builder::slow_statement);
        let builder = self.on_statement.into_iter().fold(builder, Builder::on_statement);
        let builder = self.commit_timeout.into_iter().fold(builder, Builder::commit_timeout);
        let builder = self.wait_timeout.into_iter().fold(builder, Builder::wait_timeout);
        self.max_replica_lag.into_iter().fold(builder, Builder::max_replica_lag).build().unwrap()
    }

    fn native(self, url: &str, builder: fn(Postgres) -> Builder<Postgres>) -> Builder<Postgres> {
        let postgres = self
            .transaction_pooler
            .into_iter()
            .fold(Postgres::from_url(url).unwrap(), Postgres::transaction_pooler);
        let postgres = postgres.statement_timeout(self.statement_timeout).own_lock_timeout(OWN_LOCK_TIMEOUT);
        let builder = builder(self.stream_buffer.into_iter().fold(postgres, Postgres::stream_buffer));
        self.after_connect.into_iter().fold(builder, |builder, sql| {
            builder.after_connect(move |connection| async move { connection.batch_execute(sql).await })
        })
    }

    fn sqlx<DB: Backend>(self, url: &str, tune: impl Fn(Sqlx<DB>) -> Sqlx<DB>) -> Builder<Sqlx<DB>> {
        let manager =
            self.lend_timeout.into_iter().fold(tune(Sqlx::from_url(url).unwrap()), Sqlx::lend_timeout);
        let builder = Pool::builder(self.stream_buffer.into_iter().fold(manager, Sqlx::stream_buffer));
        self.after_connect.into_iter().fold(builder, |builder, sql| {
            builder.after_connect(move |connection| async move {
                sqlx::Executor::execute(&*connection, sql).await.map(drop).map_err(scopepool::Error::other)
            })
        })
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
                let pool = routed!(scopepool_sqlx::Pool<$database>, |url| setup.sqlx(url, $tune));
                if self == Self::Sqlx { Arc::new(pool) } else { Arc::new(Orm(pool)) }
            }};
        }

        let tune = |manager: Sqlx<sqlx::Postgres>| {
            setup
                .transaction_pooler
                .into_iter()
                .fold(manager.own_lock_timeout(OWN_LOCK_TIMEOUT), Sqlx::transaction_pooler)
        };
        match (self, engine) {
            (Self::Native, _) => Arc::new(routed!(scopepool::PgPool, |url| setup.native(url, Pool::builder))),
            (Self::Diesel, _) => {
                Arc::new(routed!(scopepool_diesel::PgPool, |url| setup
                    .native(url, scopepool_diesel::PgPool::builder)))
            }
            (_, Engine::Postgres) => on_sqlx!(sqlx::Postgres, tune),
            (_, Engine::MySql) => on_sqlx!(sqlx::MySql, std::convert::identity),
            (_, Engine::Sqlite) => on_sqlx!(sqlx::Sqlite, std::convert::identity),
        }
    }
}
