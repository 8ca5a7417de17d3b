//! The driver shows the kind of an error only in its text. These fail if it rewords one that we read.

use scopepool::postgres::driver::{self, NoTls};
use scopepool::{Error, ErrorKind};
use tokio::io::{AsyncReadExt, duplex};

use crate::support::Bench;

fn kind<T>(result: Result<T, driver::Error>) -> ErrorKind {
    Error::from(result.err().expect("the driver should have failed")).kind()
}

#[tokio::test]
async fn a_wrong_call_and_a_wrong_number_of_rows_keep_their_kinds() {
    let bench = Bench::new().await;
    let client = &bench.outside;
    assert_eq!(kind(client.query_one("SELECT 1 WHERE false", &[]).await), ErrorKind::RowCount);
    assert_eq!(kind(client.query("SELECT $1::int", &[]).await), ErrorKind::Misuse);
    assert_eq!(kind(client.batch_execute("SELECT '\0'").await), ErrorKind::Misuse);
    assert_eq!(kind(client.query("SELECT $1::int", &[&"text"]).await), ErrorKind::Other);
}

#[tokio::test]
async fn a_closed_link_and_a_broken_one_are_lost_connections() {
    let mut config = driver::Config::new();
    config.user("nobody");

    let (near, far) = duplex(1024);
    drop(far);
    assert_eq!(kind(config.connect_raw(near, NoTls).await), ErrorKind::ConnectionLost);

    let (near, mut far) = duplex(1024);
    let hang_up = async move { far.read(&mut [0; 1024]).await };
    assert_eq!(kind(tokio::join!(config.connect_raw(near, NoTls), hang_up).0), ErrorKind::ConnectionLost);
}
