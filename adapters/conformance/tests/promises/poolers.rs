//! What a reset gives back, directly and behind PgBouncer.

use conformance::{Bench, Failure, Setup, eventually};
use harness::{Bouncer, Server};
use scopepool::{Transaction, scope};

use super::ms;

pub async fn a_reset_gives_back_every_setting_that_the_connection_began_with(
    bench: &Bench,
) -> Result<(), Failure> {
    const ALL: &str = "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) AS n FROM pg_settings";
    let server = Server::start(&["timezone = 'Asia/Tokyo'", "datestyle = 'German'"]);
    server.sql("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0");
    let entry =
        format!("latin = host={} port={} user=postgres", server.scratch().path().display(), server.port());
    let bouncer = Bouncer::before(server, &format!("pool_mode = session\n[databases]\n{entry}")).await;
    for url in [bouncer.server.url() + "?sslmode=disable", bouncer.url()] {
        let url = url.replace("/postgres?", "/latin?") + "&application_name=shop";
        let setup = Setup { after_connect: Some("SET work_mem = '7MB'"), ..Setup::of(1) };
        let db = bench.library.open_with(bench.engine, &[&url], setup);
        let settings =
            async || db.text(ALL).await.map(|all| all.split(' ').map(String::from).collect::<Vec<_>>());
        let (before, session) = (settings().await?, db.text(bench.session()).await?);
        scope(
            db.execute_text("SET TIME ZONE 'Asia/Dubai'; SET application_name = other; SET work_mem = '9MB'"),
        )
        .await?;

        let changed: Vec<_> =
            settings().await?.into_iter().filter(|setting| !before.contains(setting)).collect();
        assert_eq!((changed, db.text(bench.session()).await?), (vec![], session));
        assert_eq!(db.first("SELECT length('é')::int8 AS n").await?, 1);
    }
    Ok(())
}

/// PgBouncer 1.18 can crash if the sender of a cancel request hangs up first.
pub async fn timeouts_behind_a_pooler_cancel_their_statements_and_leave_it_running(
    bench: &Bench,
) -> Result<(), Failure> {
    let bouncer = Bouncer::start("pool_mode = session\ndefault_pool_size = 20").await;
    let db = bench.library.open(bench.engine, &[&bouncer.url()], 4);
    let sleepers = "SELECT count(*) AS n FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    for _ in 0..3 {
        let timed = |_| Transaction::new().timeout(ms(300)).run(db.execute(bench.slow()));
        assert!(futures_util::future::join_all((0..4).map(timed)).await.iter().all(Result::is_err));
    }
    eventually(async || db.first(sleepers).await.unwrap() == 0).await;
    Ok(())
}
