//! How sqlx's connections are opened and kept: what the native manager does, and sqlx by itself does not.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use conformance::{Bench, Engine, Library, Node, eventually, finishes, outside};
use harness::{MySqlServer, PASSWORD, Relay, Server, run};
use scopepool::{Propagation, Transaction, scope, transaction};
use scopepool_sqlx::{MySqlPool, PgPool};
use sqlx::{AssertSqlSafe, Connection, Executor, query, query_scalar};
use tokio::net::{TcpListener, TcpStream};

use super::sqlx::{open, postgres};

#[tokio::test]
#[ignore = "needs servers of its own"]
async fn several_hosts_are_tried_until_one_has_the_wanted_role() {
    let primary = Node::primary(Engine::Postgres);
    let standby = primary.replica().await;
    let hosts = [harness::free_port(), standby.port(), primary.port()]
        .map(|port| format!("127.0.0.1:{port}"))
        .join(",");
    let url = |role| format!("postgres://postgres:{PASSWORD}@{hosts}/postgres?target_session_attrs={role}");
    let port_of =
        async |pool: &PgPool| query_scalar::<_, i64>(primary.port_query()).fetch_one(pool).await.unwrap();
    for (role, node) in [("any", &standby), ("read-write", &primary), ("prefer-standby", &standby)] {
        assert_eq!(
            port_of(&PgPool::connect(&url(role)).await.unwrap()).await,
            i64::from(node.port()),
            "{role}"
        );
    }
    let pool = PgPool::connect(&url("primary")).await.unwrap();
    assert_eq!(port_of(&pool).await, i64::from(primary.port()));
    primary.postgres().stop();
    standby.promote().await;
    pool.clear();
    assert_eq!(finishes(port_of(&pool)).await, i64::from(standby.port()));
    let error = PgPool::connect(&url("standby")).await.unwrap_err().to_string();
    assert!(error.contains("not a standby") && error.contains("refused"), "{error}");
}

#[tokio::test]
async fn an_attempt_that_gets_no_answer_is_followed_by_another() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), bench.address());
    let url = bench.url_through(listener.local_addr().unwrap().port());
    let url = format!("{url}{}connect_timeout=2", if url.contains('?') { '&' } else { '?' });
    tokio::spawn(async move {
        let _silent = listener.accept().await;
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(server.clone()).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    finishes(PgPool::connect_lazy(&url).unwrap().execute("SELECT")).await.unwrap();
}

#[tokio::test]
async fn a_connection_that_is_slow_to_open_is_opened_once() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let relay = Relay::to(bench.address()).await;
    relay.delay_replies(Duration::from_millis(250));
    finishes(PgPool::connect_lazy(&bench.url_through(relay.port())).unwrap().execute("SELECT"))
        .await
        .unwrap();
    assert_eq!(relay.accepted(), 1);
}

#[tokio::test]
#[ignore = "needs OpenSSL and a server with TLS"]
async fn a_renewed_certificate_is_used_for_new_connections() {
    let server = Server::create();
    let issue = |serial: u8, name: &str| {
        let script = format!(
            "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=postgres -keyout {name}.key -out {name}.csr
            echo subjectAltName=DNS:localhost > more.ext
            openssl x509 -req -in {name}.csr -CA ca.crt -CAkey ca.key -set_serial {serial} -extfile more.ext -out {name}.crt
            chmod 600 {name}.key"
        );
        run(server.scratch().command("sh").args(["-ec", &script]));
    };
    let authority = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ca -keyout ca.key -out ca.crt";
    run(server.scratch().command("sh").args(["-ec", authority]));
    issue(1, "server");
    issue(2, "client");
    server.scratch().write("data/pg_hba.conf", "local all all trust\nhostssl all all 127.0.0.1/32 cert");
    server.configure(&[
        "ssl = on",
        "ssl_ca_file = '../ca.crt'",
        "ssl_cert_file = '../server.crt'",
        "ssl_key_file = '../server.key'",
    ]);
    server.boot();
    let (port, folder) = (server.port(), server.scratch().path().display());
    let url = format!(
        "postgres://postgres@127.0.0.1:{port}/postgres?sslmode=require&sslcert={folder}/client.crt&sslkey={folder}/client.key"
    );
    let pool = PgPool::connect(&url).await.unwrap();
    let serial =
        || query_scalar::<_, i32>("SELECT client_serial::int FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
    assert_eq!(serial().fetch_one(&pool).await.unwrap(), 2);
    issue(3, "client");
    pool.clear();
    assert_eq!(serial().fetch_one(&pool).await.unwrap(), 3);
}

#[tokio::test]
async fn a_statement_is_stopped_even_if_the_server_has_no_room_for_a_second_connection() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let user = format!("lonely_{:x}", fastrand::u64(..));
    bench
        .outside(&format!(
            "CREATE ROLE {user} LOGIN PASSWORD 'x' CONNECTION LIMIT 1; GRANT ALL ON t TO {user}"
        ))
        .await;
    let pool =
        PgPool::connect_lazy(&bench.url()).unwrap().with_credentials(scopepool::Credentials::new(&user, "x"));
    // The limit on the server must outlast a reset.
    scope(pool.execute("SET lock_timeout = 1")).await.unwrap();
    pool.execute("UPDATE t SET n = 1").await.unwrap();
    finishes(async {
        bench.abandon(transaction(pool.execute(bench.slow()))).await;
        bench.until_slow_queries(0).await;
        pool.close().await;
    })
    .await;
    bench.outside(&format!("DROP OWNED BY {user}; DROP ROLE {user}")).await;
}

#[tokio::test]
async fn a_scope_that_was_idle_past_the_servers_timeout_gets_another_connection() {
    async fn on(engine: Engine, timeout: &'static str) {
        let bench = Bench::new(Library::Sqlx, engine).await;
        let db =
            bench.pool_with(conformance::Setup { after_connect: Some(timeout), ..conformance::Setup::of(1) });
        let body = async {
            for id in [1, 2] {
                db.first("SELECT count(*) AS n FROM t").await.unwrap();
                tokio::time::sleep(Duration::from_millis(2500)).await;
                if id == 1 { db.insert(id).await } else { transaction(db.insert(id)).await }.unwrap();
            }
        };
        finishes(scope(body)).await;
        assert_eq!(bench.committed().await, [1, 2]);
    }
    tokio::join!(
        on(Engine::Postgres, "SET idle_session_timeout = '1s'"),
        on(Engine::MySql, "SET wait_timeout = 1")
    );
}

#[tokio::test]
#[ignore = "needs a MySQL server of its own"]
async fn cached_statements_make_room_at_mysqls_limit() {
    let server = MySqlServer::start(&["--max-prepared-stmt-count=5"], "CREATE DATABASE shop;");
    let url = MySqlServer::url(server.port(), "shop");
    let pool = MySqlPool::connect(&url).await.unwrap();
    let (first, second) = (pool.get().await.unwrap(), pool.get().await.unwrap());
    for number in 0..12_i64 {
        // The second connection has nothing of its own to free when it first meets the limit.
        let handle = if number < 5 { &first } else { &second };
        let sum =
            query_scalar::<_, i64>(AssertSqlSafe(format!("SELECT CAST(? + {number} AS signed)"))).bind(1);
        assert_eq!(finishes(sum.fetch_one(handle)).await.unwrap(), number + 1);
    }
    assert_eq!(outside(&url, "SELECT CAST(@@max_prepared_stmt_count AS signed)").await, [5]);
}

#[tokio::test]
async fn a_wait_that_the_pools_own_limit_ends_names_that_limit() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let manager =
        scopepool_sqlx::Sqlx::from_url(&bench.url()).unwrap().own_lock_timeout(Duration::from_millis(50));
    let pool: PgPool = scopepool::Pool::builder(manager).build().unwrap().into();
    let mut stranger = sqlx::PgConnection::connect(&bench.url()).await.unwrap();
    stranger.execute("BEGIN; LOCK t").await.unwrap();
    let body = async {
        pool.execute("SELECT").await?;
        Transaction::new().propagation(Propagation::NotSupported).run(pool.execute("TABLE t")).await
    };
    let error = finishes(transaction(body)).await.unwrap_err();
    assert!(error.to_string().contains("own_lock_timeout"), "{error}");
    assert_eq!(error.as_database_error().unwrap().code().unwrap(), "55P03");
}

#[tokio::test]
async fn vacuum_into_a_file_is_refused_on_a_lent_connection_to_memory() {
    let pool = scopepool_sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap();
    let error = pool.acquire().await.unwrap().execute("VACUUM INTO 'copy.db'").await.unwrap_err();
    assert!(error.to_string().contains("vfs="), "{error}");
}

/// Counts the bytes that each thread has allocated and not freed.
struct Counting;

thread_local! {
    static LIVE: Cell<isize> = const { Cell::new(0) };
}

// SAFETY: both methods pass their arguments on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.set(LIVE.get() + layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The test's runtime has one thread, so the count covers the connection's task.
#[tokio::test]
async fn buffers_shrink_after_large_values() {
    const SIZE: usize = 12 << 20;
    let (_postgres, postgres) = postgres().await;
    let (_mysql, mysql) = open::<sqlx::MySql>(Engine::MySql, |manager| manager).await;
    tokio::try_join!(postgres.execute("SELECT"), mysql.execute("SELECT 1")).unwrap();
    let before = LIVE.get();
    let shrinks = || finishes(eventually(async || LIVE.get() - before < SIZE as isize / 4));
    query("SELECT $1").bind(vec![7u8; SIZE]).fetch_one(&postgres).await.unwrap();
    shrinks().await;
    query("SELECT $1")
        .bind(vec![7u8; SIZE])
        .fetch_one(postgres.acquire().await.unwrap().as_mut())
        .await
        .unwrap();
    shrinks().await;
    query("SELECT ?").bind(vec![7u8; SIZE]).fetch_one(&mut *mysql.acquire().await.unwrap()).await.unwrap();
    shrinks().await;
}
