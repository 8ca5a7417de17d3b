//! What differs between the databases for SeaORM.

use sea_orm::{DbBackend, ExecResult, QueryResult, Values};
use sea_query_sqlx::SqlxValues;
use sqlx::{Database, IntoArguments};

/// The conversions that SeaORM has for each database, but not in general.
pub trait OrmDriver: Database {
    const BACKEND: DbBackend;

    fn arguments(values: Values) -> Self::Arguments;
    fn row(row: Self::Row) -> QueryResult;
    fn outcome(outcome: Self::QueryResult) -> ExecResult;
}

macro_rules! orm_driver {
    ($($feature:literal $name:ident),*) => {$(
        #[cfg(feature = $feature)]
        impl OrmDriver for sqlx::$name {
            const BACKEND: DbBackend = DbBackend::$name;

            fn arguments(values: Values) -> Self::Arguments {
                IntoArguments::<Self>::into_arguments(SqlxValues(values))
            }

            fn row(row: Self::Row) -> QueryResult {
                row.into()
            }

            fn outcome(outcome: Self::QueryResult) -> ExecResult {
                outcome.into()
            }
        }
    )*};
}

orm_driver!("postgres" Postgres, "mysql" MySql, "sqlite" Sqlite);
