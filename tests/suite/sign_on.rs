//! Passwords, users, and keeping secrets.

use std::sync::{Arc, Mutex};

use harness::{PASSWORD, Server};
use scopepool::ErrorKind::Rejected;
use scopepool::{Credentials, Error, PgPool, Pool, Postgres};

use crate::support::{assert_fails, logs, pool_at, show};

async fn user(pool: &PgPool) -> Result<String, Error> {
    pool.query_one_scalar("SELECT current_user::text", &[]).await
}

#[tokio::test]
async fn a_refusal_comes_at_once_with_the_servers_message_and_no_password() {
    logs::capture();
    let server = Server::start(&[]);
    let mut said = String::new();
    for (url, words) in [
        (
            server.url().replace(PASSWORD, "wrong-secret"),
            "password authentication failed for user \"postgres\" (SQLSTATE 28P01)",
        ),
        (server.url() + "_gone", "database \"postgres_gone\" does not exist (SQLSTATE 3D000)"),
        (server.url() + "?options=-cno_such=1", "no_such"),
    ] {
        let builder = Pool::builder(Postgres::from_url(&url).unwrap()).wait(scopepool::pool::Wait::Forever);
        said += &format!("{builder:?}");
        let pool = builder.build().unwrap();
        let error = assert_fails(pool.get().await, Rejected, words);
        said += &format!("{error} {error:#?} {pool:?} {:?}", pool.manager());
    }
    said += &logs::text();
    assert!(said.contains("could not open") && !said.contains("-secret"), "{said}");
}

#[tokio::test]
async fn new_connections_use_the_password_that_the_provider_has_now() -> Result<(), Error> {
    let server = Server::start(&[]);
    server.sql("CREATE ROLE app LOGIN PASSWORD 'first'");
    let password = Arc::new(Mutex::new("first"));
    let current = password.clone();
    let provider = move || std::future::ready(Ok(Credentials::new("app", *current.lock().unwrap())));
    let pool = Pool::builder(Postgres::from_url(&server.url())?).credentials_provider(provider).build()?;
    let old = pool.get().await?;
    server.sql("ALTER ROLE app PASSWORD 'second'");
    assert_fails(user(&pool).await, Rejected, "28P01");
    *password.lock().unwrap() = "second";
    assert_eq!(user(&pool).await?, "app");
    old.batch_execute("SELECT 1").await
}

#[tokio::test]
async fn users_share_a_pool_and_never_a_connection() -> Result<(), Error> {
    let server = Server::start(&[]);
    server.sql("CREATE ROLE \"odd ' user\" LOGIN PASSWORD 'p'");
    let pool = pool_at(&server.url(), 1);
    let odd = pool.with_credentials(Credentials::new("odd ' user", "p"));
    assert_eq!(
        [user(&odd).await?, user(&pool).await?, user(&odd).await?],
        ["odd ' user", "postgres", "odd ' user"]
    );
    assert_fails(
        user(&pool.with_credentials(Credentials::new("odd ' user", "guess"))).await,
        Rejected,
        "28P01",
    );
    assert_fails(user(&pool.with_credentials(Credentials::new("postgres", ""))).await, Rejected, "28P01");
    Ok(())
}

#[tokio::test]
async fn the_drivers_own_config_can_be_brought() -> Result<(), Error> {
    let server = Server::start(&[]);
    let mut config = scopepool::postgres::Config::new();
    config
        .host("127.0.0.1")
        .port(server.port())
        .user("postgres")
        .password(PASSWORD)
        .application_name("brought");
    assert_eq!(
        show(&Pool::builder(Postgres::from_config(&config)?).build()?, "application_name").await,
        "brought"
    );
    Ok(())
}
