//! What a service asks at its start, while it runs and at its end.

use scopepool::ErrorKind::{Connect, Rejected, RowCount, Timeout};
use scopepool::{Error, Pool, Postgres, transaction};
use tokio::time::sleep;

use crate::support::fake::{Fake, Mishap, id_from, settle};
use crate::support::{Bench, assert_fails, secs};

#[tokio::test]
async fn connect_warm_up_and_ping_fail_at_once_on_a_database_that_does_not_exist() {
    let database = harness::Database::new().await;
    let builder = |more: &str| {
        let mut config: scopepool::postgres::Config = database.url().parse().unwrap();
        let name = format!("{}{more}", config.get_dbname().unwrap());
        Pool::builder(Postgres::from_config(config.dbname(name)).unwrap())
    };
    assert_eq!(builder("").connect().await.unwrap().status().size, 1);
    assert_fails(builder("_not").connect().await, Rejected, "does not exist");
    assert_fails(builder("_not").build().unwrap().warm_up().await, Rejected, "does not exist");
    assert_fails(builder("_not").build().unwrap().ping().await, Rejected, "does not exist");
}

#[tokio::test(start_paused = true)]
async fn a_ping_fails_while_the_server_is_silent_or_down_and_not_afterwards() {
    let fake = Fake::default();
    let pool = fake.builder(1).require_setting("app.tenant").connect().await.unwrap();
    fake.suffer("check", Mishap::Hang);
    assert_fails(pool.ping().await, Timeout, "the check");
    fake.suffer("connect", Mishap::Fail(Connect));
    assert_eq!(pool.ping().await.unwrap_err().kind(), Connect);
    fake.heal();
    pool.ping().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_ping_that_is_dropped_is_stopped_before_its_connection_serves_again() {
    let fake = Fake::default();
    let pool = fake.builder(1).connect().await.unwrap();
    fake.suffer("check", Mishap::Hang);
    tokio::time::timeout(secs(1), pool.ping()).await.unwrap_err();
    settle().await;
    assert_eq!(fake.calls("interrupt").len(), 1);
}

#[tokio::test]
async fn no_row_is_told_from_too_many() {
    let (_bench, pool) = Bench::with_pool(1).await;
    assert!(assert_fails(pool.query_one("SELECT WHERE false", &[]).await, RowCount, "no row").is_no_row());
    assert!(!assert_fails(pool.query_one("VALUES (1), (2)", &[]).await, RowCount, "2 rows").is_no_row());
}

#[tokio::test(start_paused = true)]
async fn a_drain_says_what_it_has_cut_off() {
    for (patience, cut_off) in [(60, (0, 0, 0)), (1, (1, 1, 1))] {
        let pool = Fake::default().pool(1);
        let slow = transaction(async {
            id_from(&pool).await?;
            sleep(secs(5)).await;
            Ok::<_, Error>(())
        });
        let waiter = async { (settle().await, id_from(&pool).await) };
        let drain = async { (settle().await, settle().await, pool.drain(secs(patience)).await).2 };
        let (result, _, drained) = tokio::join!(slow, waiter, drain);
        assert_eq!((drained.contexts, drained.waiting, drained.holders.len()), cut_off);
        assert_eq!(drained.is_complete(), result.is_ok());
    }
}

#[cfg(feature = "serde")]
#[test]
fn a_status_serializes() {
    assert!(toml::to_string(&Fake::default().pool(3).status()).unwrap().contains("max_size = 3"));
}
