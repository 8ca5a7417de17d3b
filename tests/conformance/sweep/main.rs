//! The sweep: each program runs once for each message that it sends and each fault that can happen there, and
//! the database says whether what the pool reported was true. `docs/architecture.md` has the method.

mod fault;
mod generate;
mod ledger;
mod program;
mod run;
mod search;
mod site;
mod trial;

use conformance::Library;
use site::{Route, Target};

/// Makes a test for each target. Each has seeds of its own, so that together they try more programs.
macro_rules! sweeps {
    ($($name:ident: $library:ident on $route:ident, seeds $seeds:expr $(, settles $settles:literal)?;)*) => {$(
        #[test]
        fn $name() {
            let settles = $($settles ||)? std::env::var_os("SCOPEPOOL_SETTLE").is_some();
            search::sweep(Target { name: stringify!($name), library: Library::$library, route: Route::$route, settles }, $seeds);
        }
    )*};
}

sweeps! {
    native_postgres: Native on Postgres, seeds 0..2;
    diesel_postgres: Diesel on Postgres, seeds 100_000..100_001;
    sqlx_postgres: Sqlx on Postgres, seeds 200_000..200_001;
    sea_orm_postgres: SeaOrm on Postgres, seeds 300_000..300_001;
    native_pgbouncer: Native on PgBouncer, seeds 400_001..400_002;
    diesel_pgbouncer: Diesel on PgBouncer, seeds 500_000..500_001;
    sqlx_pgbouncer: Sqlx on PgBouncer, seeds 600_000..600_001;
    sea_orm_pgbouncer: SeaOrm on PgBouncer, seeds 700_001..700_002;
    sqlx_mysql: Sqlx on MySql, seeds 800_000..800_002;
    sea_orm_mysql: SeaOrm on MySql, seeds 900_000..900_001;
    settled_native: Native on Postgres, seeds 0..0, settles true;
    settled_pooler: Sqlx on PgBouncer, seeds 0..0, settles true;
    settled_mysql: Sqlx on MySql, seeds 0..0, settles true;
}
