//! Which connection a handle resolves to.

use futures_util::future::try_join_all;
use scopepool::{Error, transaction};

use crate::support::{Bench, INSERT, insert};

#[tokio::test]
async fn functions_that_each_keep_a_handle_share_one_backend_and_one_commit() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let work = transaction(async {
        let mut kept = Vec::new();
        for id in 1..=3 {
            let db = pool.get().await?;
            db.execute(INSERT, &[&id]).await?;
            kept.push(db);
        }
        assert_eq!(bench.ids().await, [0; 0]);
        Ok::<_, Error>(kept)
    });
    let (kept, _, messages) = bench.relay.record(work).await;
    assert_eq!((kept?.len(), pool.status().in_use, bench.ids().await), (3, 0, vec![1, 2, 3]));
    assert_eq!(
        (bench.relay.accepted(), messages.iter().filter(|message| message.asks("COMMIT")).count()),
        (1, 1)
    );
    Ok(())
}

#[tokio::test]
async fn concurrent_first_requests_share_one_acquisition_one_begin_and_one_prepare() {
    let (bench, pool) = Bench::with_pool(4).await;
    let (result, _, messages) =
        bench.relay.record(transaction(try_join_all((0..20).map(|id| insert(&pool, id))))).await;
    result.unwrap();
    let count = |text| messages.iter().filter(|message| message.asks(text)).count();
    assert_eq!(
        (bench.relay.accepted(), count("BEGIN"), count(INSERT), bench.ids().await.len()),
        (1, 1, 1, 20)
    );
}
