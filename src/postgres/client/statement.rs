//! Prepared statements that are not tied to a connection.

use std::sync::Arc;

use tokio_postgres::Column;
use tokio_postgres::types::Type;

use crate::postgres::session::{Prepared, Query};

/// A statement that the server has checked and described. It works on any connection of any pool:
/// each prepares it on first use. Cloning it is cheap.
#[derive(Clone)]
pub struct Statement(Arc<Described>);

struct Described {
    sql: Box<str>,
    /// The parameter types that the caller gave.
    types: Box<[Type]>,
    params: Box<[Type]>,
    columns: tokio_postgres::Statement,
}

impl Statement {
    pub(super) fn new(query: Query<'_>, prepared: &Prepared) -> Self {
        let (params, columns) = (prepared.params().into(), prepared.columns().statement().clone());
        Self(Arc::new(Described { sql: query.sql.into(), types: query.types.into(), params, columns }))
    }

    /// The types of its parameters.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let types = pool.prepare("SELECT $1::int").await?.params().to_vec();
    /// # Ok(()) }
    /// ```
    pub fn params(&self) -> &[Type] {
        &self.0.params
    }

    /// Its result's columns, as they were when it was prepared.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let width = pool.prepare("SELECT * FROM orders").await?.columns().len();
    /// # Ok(()) }
    /// ```
    pub fn columns(&self) -> &[Column] {
        self.0.columns.columns()
    }
}

// The SQL is left out, as it can hold a secret.
impl std::fmt::Debug for Statement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Statement").field("params", &self.params()).finish_non_exhaustive()
    }
}

/// SQL text or a [`Statement`]. It cannot be implemented outside this crate.
pub trait ToStatement: sealed::Sealed + Sync {}

impl ToStatement for str {}
impl ToStatement for String {}
impl ToStatement for Statement {}
impl<T: ToStatement + ?Sized> ToStatement for &T {}

pub(super) mod sealed {
    use super::{Query, Statement};

    pub trait Sealed {
        fn query(&self) -> Query<'_>;
    }

    impl Sealed for str {
        fn query(&self) -> Query<'_> {
            Query::new(self)
        }
    }

    impl Sealed for String {
        fn query(&self) -> Query<'_> {
            Query::new(self)
        }
    }

    impl Sealed for Statement {
        fn query(&self) -> Query<'_> {
            Query { sql: &self.0.sql, types: &self.0.types }
        }
    }

    impl<T: Sealed + ?Sized> Sealed for &T {
        fn query(&self) -> Query<'_> {
            T::query(self)
        }
    }
}
