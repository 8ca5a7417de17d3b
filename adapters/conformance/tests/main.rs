//! One suite of promises, run through each library on each of its databases, and behind PgBouncer in both modes. Then
//! what is one library's alone.

mod libraries;
#[macro_use]
mod promises;

/// Makes a module of tests for each bench, with the groups that apply to it.
macro_rules! benches {
    ($($module:ident: $library:ident on $place:ident $(+ $more:ident)*,)*) => {$(
        mod $module {
            use conformance::{Engine, Library};

            benches!(@$place $library);
            everywhere!();
            $($more!();)*
        }
    )*};
    (@Postgres $library:ident) => {
        benches!(@$library Postgres None => sessions writers server_sessions postgres postgres_sessions own_servers own_postgres);
    };
    (@SessionPooler $library:ident) => {
        benches!(@$library Postgres Some(harness::PoolMode::Session) => sessions writers server_sessions postgres postgres_sessions);
    };
    (@TransactionPooler $library:ident) => {
        benches!(@$library Postgres Some(harness::PoolMode::Transaction) => writers postgres);
    };
    (@MySql $library:ident) => {
        benches!(@$library MySql None => sessions writers server_sessions own_servers mysql);
    };
    (@Sqlite $library:ident) => {
        benches!(@$library Sqlite None => sessions sqlite);
    };
    (@$library:ident $engine:ident $pooler:expr => $($group:ident)*) => {
        const BENCH: (Library, Engine, Option<harness::PoolMode>) = (Library::$library, Engine::$engine, $pooler);
        $($group!();)*
    };
}

benches! {
    native: Native on Postgres + native_manager + managers + server_managers + postgres_managers,
    diesel_postgres: Diesel on Postgres + native_manager,
    sqlx_postgres: Sqlx on Postgres + loans + postgres_loans + managers + server_managers + postgres_managers,
    sqlx_mysql: Sqlx on MySql + loans + managers + server_managers,
    sqlx_sqlite: Sqlx on Sqlite + loans + managers,
    sea_orm_postgres: SeaOrm on Postgres + loans + postgres_loans,
    sea_orm_mysql: SeaOrm on MySql + loans,
    sea_orm_sqlite: SeaOrm on Sqlite + loans,
    native_session_pooler: Native on SessionPooler,
    diesel_session_pooler: Diesel on SessionPooler,
    sqlx_session_pooler: Sqlx on SessionPooler + loans + postgres_loans,
    sea_orm_session_pooler: SeaOrm on SessionPooler + loans + postgres_loans,
    native_transaction_pooler: Native on TransactionPooler,
    diesel_transaction_pooler: Diesel on TransactionPooler,
    sqlx_transaction_pooler: Sqlx on TransactionPooler + loans,
    sea_orm_transaction_pooler: SeaOrm on TransactionPooler + loans,
}
