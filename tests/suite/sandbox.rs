//! The test sandbox: the same results as in production, and nothing left.

use scopepool::Propagation::RequiresNew;
use scopepool::testing::sandbox;
use scopepool::{Error, transaction};

use crate::support::{Bench, on_purpose, with};

#[tokio::test]
#[should_panic(expected = "the sandbox could not imitate production")]
async fn an_imitation_that_breaks_down_fails_the_test() {
    let (_bench, pool) = Bench::with_pool(1).await;
    let leans_on_the_outer = with(RequiresNew).run(pool.batch_execute("INSERT INTO uncommitted VALUES (1)"));
    let work = async {
        pool.batch_execute("CREATE TABLE uncommitted (id int)")
            .await
            .and(leans_on_the_outer.await)
            .and(on_purpose())
    };
    sandbox(transaction(work)).await.unwrap_err();
}

#[tokio::test]
async fn queued_writes_fail_as_in_production() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    sandbox(crate::queued::failures_reach_the_right_level(&pool)).await?;
    assert_eq!(bench.ids().await, [0; 0]);
    Ok(())
}
