//! One suite of promises, run through each library on each of its databases, and behind PgBouncer in both modes. Then
//! what is one library's alone.

mod libraries;
#[macro_use]
mod promises;

/// Makes a module of tests for each bench, with the groups that apply to it.
macro_rules! benches {
    ($($module:ident: $library:ident on $place:ident $(+ $more:ident)*,)*) => {$(
        mod $module {
            use conformance::{Engine, Library, Route};

            benches!(@$place $library);
            everywhere!();
            $($more!();)*
        }
    )*};
    (@Postgres $library:ident) => {
        benches!(@$library Postgres Route::Direct => sessions writers server_sessions postgres postgres_sessions own_servers own_postgres);
    };
    (@TrustedPooler $library:ident) => {
        benches!(@$library Postgres Route::TrustedPooler => sessions writers server_sessions postgres postgres_sessions);
    };
    (@SessionPooler $library:ident) => {
        benches!(@$library Postgres Route::Pooler(harness::PoolMode::Session) => writers postgres behind_pooler);
    };
    (@TransactionPooler $library:ident) => {
        benches!(@$library Postgres Route::Pooler(harness::PoolMode::Transaction) => writers postgres behind_pooler);
    };
    (@MySql $library:ident) => {
        benches!(@$library MySql Route::Direct => sessions writers server_sessions own_servers mysql);
    };
    (@Sqlite $library:ident) => {
        benches!(@$library Sqlite Route::Direct => sessions sqlite);
    };
    (@$library:ident $engine:ident $route:expr => $($group:ident)*) => {
        const BENCH: (Library, Engine, Route) = (Library::$library, Engine::$engine, $route);
        $($group!();)*
    };
}

benches! {
    native: Native on Postgres + native_manager + managers + server_managers + postgres_managers,
    diesel_postgres: Diesel on Postgres + native_manager,
    sqlx_postgres: Sqlx on Postgres + loans + postgres_loans + managers + server_managers + postgres_managers,
    sqlx_mysql: Sqlx on MySql + loans + managers + server_managers + mysql_managers,
    sqlx_sqlite: Sqlx on Sqlite + loans + managers,
    sea_orm_postgres: SeaOrm on Postgres + loans + postgres_loans,
    sea_orm_mysql: SeaOrm on MySql + loans,
    sea_orm_sqlite: SeaOrm on Sqlite + loans,
    native_trusted_pooler: Native on TrustedPooler,
    diesel_trusted_pooler: Diesel on TrustedPooler,
    sqlx_trusted_pooler: Sqlx on TrustedPooler + loans + postgres_loans,
    sea_orm_trusted_pooler: SeaOrm on TrustedPooler + loans + postgres_loans,
    native_session_pooler: Native on SessionPooler,
    diesel_session_pooler: Diesel on SessionPooler,
    sqlx_session_pooler: Sqlx on SessionPooler + loans,
    sea_orm_session_pooler: SeaOrm on SessionPooler + loans,
    native_transaction_pooler: Native on TransactionPooler,
    diesel_transaction_pooler: Diesel on TransactionPooler,
    sqlx_transaction_pooler: Sqlx on TransactionPooler + loans,
    sea_orm_transaction_pooler: SeaOrm on TransactionPooler + loans,
}
