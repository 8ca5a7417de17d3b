//! Dead peers, restarts, failover and notifications.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use harness::{Fault, PASSWORD, Relay, Server};
use scopepool::ErrorKind::{Connect, ConnectionLost, Database, Misuse, Timeout, WaitTimeout};
use scopepool::pool::Check;
use scopepool::postgres::Event;
use scopepool::{Error, Isolation, PgPool, Pool, Postgres, Transaction, transaction};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::{
    Bench, SLEEPING, assert_fails, assert_whole, eventually, insert, logs, ms, pid_of, pool_at, show,
};

#[tokio::test]
async fn idle_sockets_that_fall_silent_cost_one_check_and_no_request() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(4).check(Check::AfterIdle(ms(1))).build()?;
    assert_whole(&pool).await;
    bench.relay.break_links(Fault::Silence, |_| true);
    tokio::time::sleep(ms(2)).await;
    for id in 0..5 {
        insert(&pool, id).await?;
    }
    eventually(async || bench.relay.open_links() == 1).await;
    assert_eq!((bench.relay.accepted(), bench.ids().await.len()), (5, 5));
    Ok(())
}

#[tokio::test]
async fn silence_in_mid_query_ends_at_the_timeout_and_the_slot_comes_back() -> Result<(), Error> {
    let bench = Bench::new().await;
    let (plain, timed) =
        (bench.pool(1), Pool::builder(bench.postgres().statement_timeout(ms(500))).max_size(1).build()?);
    bench.relay.intercept(|message| message.asks("hush").then_some(Fault::Silence));
    let hush = "SELECT 'hush'";
    let (alone, inside) =
        tokio::join!(timed.query(hush, &[]), Transaction::new().timeout(ms(500)).run(plain.query(hush, &[])));
    assert_fails(alone, Timeout, "statement_timeout");
    assert_fails(inside, Timeout, "transaction timed out");
    tokio::try_join!(insert(&plain, 1), insert(&timed, 2)).map(drop)
}

#[tokio::test]
async fn a_statement_timeout_stops_the_statement_and_rolls_back_its_transaction() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = Pool::builder(bench.postgres().statement_timeout(ms(500))).max_size(1).build()?;
    let swallows = transaction(async {
        assert_fails(
            pool.batch_execute("INSERT INTO t VALUES (1); SELECT pg_sleep(600)").await,
            Timeout,
            "500ms",
        );
        Ok::<_, Error>(())
    });
    assert_fails(swallows.await, scopepool::ErrorKind::RolledBack, "statement_timeout");
    assert_eq!((bench.sessions("state <> 'idle'").await, bench.ids().await), (0, vec![]));
    Ok(())
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn tcp_keepalive_is_on_by_default() -> Result<(), Error> {
    for (parameter, expected) in [("", "02"), ("&keepalives=0", "00")] {
        let bench = Bench::new().await;
        let _db = pool_at(&format!("{}{parameter}", bench.url()), 1).get().await?;
        // The kernel's table: the third field is the peer, and the sixth starts with the running timer.
        let timer = || {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
            rows.find(|row| row[2].ends_with(&format!(":{:04X}", bench.relay.port())) && row[3] == "01")
                .map(|row| row[5][..2].to_string())
        };
        eventually(async || timer().as_deref() == Some(expected)).await;
    }
    Ok(())
}

#[tokio::test]
async fn the_connect_deadline_covers_a_listener_that_says_nothing() {
    logs::install();
    for (mode, agrees_to_tls) in [("disable", false), ("prefer", false), ("prefer", true)] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url =
            format!("postgres://u@{}/d?sslmode={mode}&connect_timeout=1", listener.local_addr().unwrap());
        let mute = tokio::spawn(async move {
            let (mut socket, _) = listener.accept().await.unwrap();
            if agrees_to_tls && cfg!(feature = "tls") {
                socket.write_all(b"S").await.unwrap();
            }
            socket.read_to_end(&mut Vec::new()).await
        });
        assert_fails(PgPool::connect(&url).await, Connect, "no answer within 1s");
        assert!(mute.await.unwrap().unwrap() > 0, "and the socket is closed");
    }
}

#[tokio::test]
async fn a_silent_first_host_does_not_hide_the_second() -> Result<(), Error> {
    let (bench, mute) = (Bench::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = bench.url().replace('@', &format!("@{},", mute.local_addr().unwrap()));
    insert(&PgPool::connect(&format!("{url}&connect_timeout=2")).await?, 1).await
}

#[tokio::test]
async fn a_timeout_carries_the_last_connect_failure() {
    let url = format!("postgres://u@127.0.0.1:{}/d", harness::free_port());
    let pool = Pool::builder(Postgres::from_url(&url).unwrap()).wait_timeout(ms(500)).build().unwrap();
    assert_fails(pool.get().await, WaitTimeout, "refused");
}

#[tokio::test]
async fn one_sessions_timeout_purges_nothing_and_a_killed_backend_purges_all() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(3).check(Check::Never).build()?;
    for (end, left) in
        [("SET idle_session_timeout = 1", 2), ("SELECT pg_terminate_backend(pg_backend_pid())", 0)]
    {
        assert_whole(&pool).await;
        let db = pool.get().await?;
        let _may_end_at_once = db.batch_execute(end).await;
        eventually(async || bench.relay.open_links() < 3).await;
        assert_fails(db.batch_execute("").await, ConnectionLost, "terminating connection");
        drop(db);
        assert_eq!(pool.status().size, left);
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_under_load_fails_only_work_in_flight_and_starts_no_stampede() {
    let server = Arc::new(Server::start(&[]));
    let relay = Relay::to(("127.0.0.1".into(), server.port())).await;
    let pool = pool_at(
        &format!("postgres://postgres:{PASSWORD}@127.0.0.1:{}/postgres?sslmode=disable", relay.port()),
        8,
    );
    let (done, failed, stop) =
        (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..64 {
        let (pool, done, failed, stop) = (pool.clone(), done.clone(), failed.clone(), stop.clone());
        tasks.spawn(async move {
            while !stop.load(SeqCst) {
                if pid_of(&pool).await.is_ok() { &done } else { &failed }.fetch_add(1, SeqCst);
            }
        });
    }
    eventually(async || pool.status().size == 8 && done.load(SeqCst) > 200).await;
    // The others can all be between two statements when the server stops.
    let (sleeper, counted) = (pool.clone(), failed.clone());
    tasks.spawn(async move {
        sleeper.batch_execute("SELECT pg_sleep(600)").await.unwrap_err();
        counted.fetch_add(1, SeqCst);
    });
    eventually(async || server.sql(SLEEPING) == "1").await;
    let restarting = server.clone();
    let started = std::time::Instant::now();
    tokio::task::spawn_blocking(move || (restarting.stop(), restarting.boot())).await.unwrap();
    let (so_far, outage) = (done.load(SeqCst), started.elapsed());
    eventually(async || pool.status().size == 8 && done.load(SeqCst) > so_far + 200).await;
    stop.store(true, SeqCst);
    tasks.join_all().await;
    assert!((1..=16).contains(&failed.load(SeqCst)), "{failed:?} failed");
    assert!(
        relay.accepted() < 40 + 8 * outage.as_secs() as usize + 8,
        "{} attempts to connect in {outage:?}",
        relay.accepted()
    );
}

#[tokio::test]
async fn after_one_refused_write_the_pool_moves_to_the_promoted_standby() -> Result<(), Error> {
    let first = Server::start(&[]);
    first.sql("CREATE TABLE t (id int)");
    let second = first.standby();
    let url = |wanted: &str| {
        let hosts = format!("127.0.0.1:{},127.0.0.1:{}", first.port(), second.port());
        format!("postgres://postgres:{PASSWORD}@{hosts}/postgres?target_session_attrs={wanted}")
    };
    for (wanted, server) in [
        ("any", &first),
        ("primary", &first),
        ("read-only", &second),
        ("standby", &second),
        ("prefer-standby", &second),
    ] {
        assert_eq!(show(&pool_at(&url(wanted), 1), "port").await, server.port().to_string(), "{wanted}");
    }

    let pool = pool_at(&url("read-write"), 3);
    assert_whole(&pool).await;
    assert_fails(Transaction::new().read_only(true).run(insert(&pool, 0)).await, Database, "25006");
    assert_fails(insert(&pool.read_only(), 0).await, Database, "25006");
    assert_eq!(pool.status().size, 3, "a refusal that was asked for purges nothing");
    second.promote();
    first.sql("ALTER SYSTEM SET default_transaction_read_only = on");
    first.sql("SELECT pg_reload_conf()");
    eventually(async || show(&pool, "transaction_read_only").await == "on").await;
    assert_fails(insert(&pool, 1).await, Database, "25006");
    tokio::try_join!(insert(&pool, 2), insert(&pool, 3), insert(&pool, 4))?;
    assert_eq!(second.sql("SELECT sum(id) FROM t"), "9");
    Ok(())
}

#[tokio::test]
async fn a_begin_that_fails_keeps_its_statement_from_running() -> Result<(), Error> {
    let primary = Server::start(&[]);
    let standby = primary.standby();
    let serializable = Transaction::new().isolation(Isolation::Serializable);
    let pool = Pool::builder(Postgres::from_url(&standby.url())?).max_size(1).build()?;
    assert_fails(serializable.run(pid_of(&pool)).await, Database, "hot standby");
    // With a cold cache, that BEGIN was sent in front of a prepare. With a warm one, it goes in front of the statement.
    pid_of(&pool).await?;
    assert_fails(serializable.run(pid_of(&pool)).await, Database, "hot standby");
    let backend = pid_of(&pool).await?;
    let swallowed = serializable.run(async { pid_of(&pool).await.or(Ok::<_, Error>(0)) }).await;
    assert_fails(swallowed, scopepool::ErrorKind::RolledBack, "hot standby");
    pool.get().await?.batch_execute("SET work_mem = '9MB'").await?;
    assert_eq!(pid_of(&pool).await?, backend, "it is kept, and a standby can be reset");
    Ok(())
}

#[tokio::test]
async fn a_listener_gets_notifications_and_learns_of_a_reconnect() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    let odd = "Odd\"; name";
    assert_fails(pool.listen(&[&"x".repeat(64)]).await, Misuse, "63 bytes");
    let mut listener = pool.listen(&["news", odd]).await?;
    for (channel, fault) in [("news", Fault::Cut), (odd, Fault::Silence)] {
        pool.execute("SELECT pg_notify($1, 'hello')", &[&channel]).await?;
        assert!(
            matches!(listener.recv().await, Some(Event::Notification(heard)) if heard.channel() == channel && heard.payload() == "hello")
        );
        pool.clear();
        eventually(async || bench.relay.open_links() == 1).await;
        bench.relay.break_links(fault, |_| true);
        assert!(
            matches!(listener.recv().await, Some(Event::Disconnected(error)) if error.kind() == ConnectionLost)
        );
        assert!(matches!(listener.recv().await, Some(Event::Reconnected)));
    }
    pool.close().await;
    assert!(listener.recv().await.is_none());
    eventually(async || bench.relay.open_links() == 0).await;
    Ok(())
}

#[tokio::test]
async fn dropping_the_pool_closes_its_sockets_and_ends_its_tasks() -> Result<(), Error> {
    let bench = Bench::new().await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    bench.sql("").await;
    let before = tasks();
    let pool = bench.pool(3);
    assert_whole(&pool).await;
    drop((pool.get().await?, pool.listen(&["news"]).await?, pool));
    eventually(async || bench.relay.open_links() == 0 && tasks() <= before).await;
    Ok(())
}

#[tokio::test]
async fn the_statement_timeout_ends_every_kind_of_wait_on_a_silent_link() -> Result<(), Error> {
    use futures_util::{SinkExt, TryStreamExt};
    let bench = Bench::new().await;
    let builder = Pool::builder(bench.postgres().statement_timeout(ms(500))).cleanup_timeout(ms(300));
    let pool = builder.max_size(8).check(scopepool::pool::Check::Never).build()?;
    for way in 1..7 {
        pool.clear();
        let db = pool.get().await?;
        let fall_silent = || bench.relay.break_links(Fault::Silence, |_| true);
        let wait = async {
            if way >= 5 {
                db.begin().await?;
            }
            if way == 1 {
                let mut sink = db.copy_in("COPY t FROM STDIN").await?;
                fall_silent();
                sink.send(&b"1\n"[..]).await?;
                return sink.finish().await.map(drop);
            }
            fall_silent();
            match way {
                2 => db.simple_query_raw("SELECT 1").await?.try_next().await.map(drop),
                3 => db.run(async |connection| connection.batch_execute("SELECT 1").await).await,
                4 => scopepool::Scope::new().setting("app.tenant", "a").run(db.raw_client()).await.map(drop),
                5 => db.commit().await,
                _ => db.rollback().await,
            }
        };
        crate::support::finishes(wait).await.expect_err(&format!("way {way}"));
    }
    Ok(())
}
