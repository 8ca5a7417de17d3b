//! Servers, accounts and poolers that are set up in less usual ways.

use conformance::{Alias, Bench, Engine, Failure, Setup, eventually, outside};
use futures_util::future::join_all;
use harness::{Bouncer, MySqlServer, Server};
use scopepool::{Scope, Transaction};

/// A server of the test's own, with the table `t`, which can be made read-only.
enum Primary {
    Postgres(Server),
    MySql(MySqlServer),
}

impl Primary {
    fn start(engine: Engine) -> Self {
        if engine == Engine::Postgres {
            let server = Server::start(&[]);
            server.sql("CREATE TABLE t (id bigint)");
            return Self::Postgres(server);
        }
        // Without the last grant, Oracle's MySQL hides a session's state, and so each loan costs its connection.
        let setup = "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint);\nCREATE USER clerk@'127.0.0.1';\n\
                     GRANT SELECT, INSERT ON shop.* TO clerk@'127.0.0.1';\n\
                     GRANT SELECT ON performance_schema.* TO clerk@'127.0.0.1';";
        Self::MySql(MySqlServer::start(&[], setup))
    }

    fn url(&self) -> String {
        match self {
            Self::Postgres(server) => server.url(),
            Self::MySql(server) => format!("mysql://clerk@127.0.0.1:{}/shop", server.port()),
        }
    }

    async fn turn_read_only(&self) {
        match self {
            Self::Postgres(server) => {
                outside(&server.url(), "ALTER SYSTEM SET default_transaction_read_only = on").await;
                outside(&server.url(), "SELECT pg_reload_conf()::int::int8").await;
            }
            Self::MySql(server) => {
                outside(&MySqlServer::url(server.port(), "shop"), "SET GLOBAL read_only = 1").await;
            }
        }
    }
}

pub async fn a_primary_that_turns_read_only_is_reconnected_to(bench: &Bench) {
    let primary = Primary::start(bench.engine);
    let db = bench.library.open(bench.engine, &[&primary.url()], 1);
    let first = db.text(bench.session()).await.unwrap();
    Transaction::new().read_only(true).run(db.insert(1)).await.unwrap_err();
    db.read_only().insert(1).await.unwrap_err();
    assert_eq!(db.text(bench.session()).await.unwrap(), first, "a refusal that was asked for costs nothing");

    primary.turn_read_only().await;
    eventually(async || db.insert(2).await.is_err()).await;
    assert_ne!(db.text(bench.session()).await.unwrap(), first);
}

pub async fn a_primary_that_turns_read_only_is_reconnected_to_though_only_loans_write(bench: &Bench) {
    let primary = Primary::start(bench.engine);
    let db = bench.library.open(bench.engine, &[&primary.url()], 1);
    let write = async || db.execute_lent("INSERT INTO t VALUES (1)").await;
    let session = async || db.text(bench.session()).await.unwrap();
    let first = session().await;
    write().await.unwrap();
    if bench.engine == Engine::Postgres {
        db.execute_lent("BEGIN READ ONLY; INSERT INTO t VALUES (1)").await.unwrap_err();
    }
    assert_eq!(session().await, first, "a refusal that the borrower asked for costs nothing");

    primary.turn_read_only().await;
    eventually(async || write().await.is_err()).await;
    let second = session().await;
    assert_ne!(second, first);
    // That connection reached the old primary, as happens before the host name has moved. So the pool must reconnect
    // once more.
    eventually(async || write().await.is_err() && session().await != second).await;
}

pub async fn read_only_work_that_has_ended_hides_no_change_of_the_primary(bench: &Bench) {
    let primary = Primary::start(bench.engine);
    let [by_scope, by_sql] = [(); 2].map(|()| bench.library.open(bench.engine, &[&primary.url()], 1));
    let mut before = Vec::new();
    for db in [&by_scope, &by_sql] {
        before.push((db, db.text(bench.session()).await.unwrap()));
    }
    Scope::new().setting("default_transaction_read_only", "on").run(by_scope.insert(1)).await.unwrap_err();
    let local = async {
        by_sql.execute_text("BEGIN READ ONLY").await.unwrap();
        by_sql.insert(1).await.unwrap_err();
        by_sql.execute_text("ROLLBACK").await.unwrap();
    };
    scopepool::scope(local).await;
    for (db, first) in &before {
        assert_eq!(
            db.text(bench.session()).await.unwrap(),
            *first,
            "a refusal that was asked for costs nothing"
        );
    }

    primary.turn_read_only().await;
    for (db, first) in before {
        eventually(async || db.insert(2).await.is_err()).await;
        assert_ne!(db.text(bench.session()).await.unwrap(), first);
    }
}

pub async fn a_connect_beyond_the_accounts_limit_is_tried_again_inside_the_wait(bench: &Bench) {
    let (postgres, mysql);
    let (url, pause) = if bench.engine == Engine::Postgres {
        postgres = Server::start(&[]);
        postgres.sql("CREATE ROLE clerk LOGIN PASSWORD 'clerk' CONNECTION LIMIT 3");
        (
            format!("postgres://clerk:clerk@127.0.0.1:{}/postgres", postgres.port()),
            "SELECT pg_sleep(0.05)::text",
        )
    } else {
        mysql = MySqlServer::start(&[], "CREATE USER clerk@'127.0.0.1' WITH MAX_USER_CONNECTIONS 3;");
        (format!("mysql://clerk@127.0.0.1:{}", mysql.port()), "SELECT sleep(0.05)")
    };
    let db = bench.library.open(bench.engine, &[&url], 10);
    for result in join_all((0..30).map(|_| db.execute(pause))).await {
        result.unwrap();
    }
}

pub async fn an_abandoned_query_is_cancelled_though_the_login_switches_its_role(bench: &Bench) {
    let server = Server::start(&[]);
    server.sql("CREATE ROLE owner; CREATE ROLE clerk LOGIN PASSWORD 'clerk' IN ROLE owner");
    server.sql("ALTER ROLE clerk SET role = owner");
    let url = format!("postgres://clerk:clerk@127.0.0.1:{}/postgres", server.port());
    let db = bench.library.open(bench.engine, &[&url], 1);
    let sleepers = async || {
        outside(&server.url(), "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await[0]
    };
    tokio::select! {
        _ = db.execute(bench.slow()) => panic!("the slow query ended"),
        () = eventually(async || sleepers().await == 1) => {}
    }
    eventually(async || sleepers().await == 0).await;
}

pub async fn behind_a_pooler_a_text_is_parsed_under_each_scopes_settings(bench: &Bench) {
    let bouncer = Bouncer::start("").await;
    let setup = Setup { transaction_pooler: Some(true), ..Setup::of(4) };
    let db = bench.library.open_with(bench.engine, &[&bouncer.url()], setup);
    let midnight = async |hours: i64| {
        let zoned = Scope::new().setting("TimeZone", format!("Etc/GMT+{hours}"));
        let epoch = zoned.run(db.first("SELECT extract(epoch FROM timestamptz '1970-01-01')::int8 AS n"));
        assert_eq!(epoch.await.unwrap(), hours * 3600);
    };
    join_all((0..100).map(|turn| midnight(1 + turn % 5))).await;
}

pub async fn the_pools_own_commands_take_no_snapshot(bench: &Bench) {
    let db = bench.pool(1);
    let body = async |id| {
        db.execute("LOCK TABLE t IN ACCESS SHARE MODE").await?;
        bench.outside(&format!("INSERT INTO t (id) VALUES ({id})")).await;
        Ok::<_, Failure>(db.ids().await?.contains(&id))
    };
    let repeatable = || Transaction::new().isolation(scopepool::Isolation::RepeatableRead);
    assert!(repeatable().setting("app.tenant", "a").run(body(1)).await.unwrap());
    assert!(Scope::new().setting("app.tenant", "a").run(repeatable().run(body(2))).await.unwrap());
}

/// A cloud's reader is set up so, and the writer's name can lead to one for a while after a failover.
pub async fn a_server_whose_storage_is_read_only_is_reconnected_to(bench: &Bench) -> Result<(), Failure> {
    let [mut reader, writer] =
        [(); 2].map(|()| MySqlServer::start(&[], "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint);"));
    reader.restart_with(&["--innodb-read-only"]);
    let name = Alias::to(writer.port()).await;
    let db = bench.library.open(bench.engine, &[&MySqlServer::url(name.port, "shop")], 1);
    db.insert(1).await?;
    for is_lent in [false, true] {
        let write = async || {
            if is_lent { db.execute_lent("INSERT INTO t VALUES (1)").await } else { db.insert(1).await }
        };
        name.move_to(reader.port());
        db.core().clear();
        db.ids().await?;
        name.move_to(writer.port());
        write().await.unwrap_err();
        eventually(async || write().await.is_ok()).await;
    }
    Ok(())
}

pub async fn a_connect_that_offline_mode_refuses_is_tried_again_inside_the_wait(bench: &Bench) {
    let primary = Primary::start(bench.engine);
    let Primary::MySql(server) = &primary else { unreachable!() };
    let (admin, db) =
        (MySqlServer::url(server.port(), "shop"), bench.library.open(bench.engine, &[&primary.url()], 1));
    // MariaDB has no offline mode, and comes closest to it when it may have no more connections.
    let [off, on] = match MySqlServer::is_oracles() {
        true => ["SET GLOBAL offline_mode = ON", "SET GLOBAL offline_mode = OFF"],
        false => [
            "ALTER USER clerk@'127.0.0.1' WITH MAX_USER_CONNECTIONS -1",
            "ALTER USER clerk@'127.0.0.1' WITH MAX_USER_CONNECTIONS 0",
        ],
    };
    outside(&admin, off).await;
    let come_back = async {
        tokio::time::sleep(super::ms(300)).await;
        outside(&admin, on).await
    };
    tokio::join!(db.insert(1), come_back).0.unwrap();
}
