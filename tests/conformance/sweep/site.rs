//! The servers that a sweep runs on, and the connections that watch them from outside.

use std::ops::Range;

use conformance::{Engine, Library};
use harness::tripwire::Protocol;
use harness::{Bouncer, MySqlServer, Server};
use sqlx::{AnyConnection, AssertSqlSafe, Connection, Row as _};

use crate::fault::{Fault, STATEMENT_TIMEOUT};
use crate::ledger::Row;

/// How many runs can be under way on a site at once. Most of them are waiting for a deadline.
pub const LANES: usize = 24;

const POSTGRES_SCHEMA: &str = "
    CREATE TABLE w (
        id bigint CHECK (id >= 0),
        tenant text DEFAULT coalesce(current_setting('app.tenant', true), ''),
        role text DEFAULT CASE current_user WHEN session_user THEN '' ELSE current_user END,
        state text DEFAULT '');
    CREATE INDEX ON w (id);
    CREATE FUNCTION put(bigint) RETURNS bigint LANGUAGE sql AS 'INSERT INTO w (id) VALUES ($1) RETURNING id';
    CREATE TABLE parent (id bigint PRIMARY KEY);
    CREATE TABLE child (id bigint REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE numbers AS SELECT generate_series(1, 9::bigint) AS n;
    CREATE PROCEDURE commit_and_put(bigint) LANGUAGE plpgsql AS 'BEGIN COMMIT; PERFORM put($1); END';
    CREATE TABLE due (id bigint);
    CREATE FUNCTION put_due() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM put(NEW.id); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER due AFTER INSERT ON due INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION put_due();
    CREATE TABLE owned AS VALUES ('a', 1), ('b', 2);
    ALTER TABLE owned ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON owned USING (column1 = current_user AND column1 = current_setting('app.tenant'));
    GRANT ALL ON due, owned, w, parent, child, numbers TO PUBLIC;";

const MYSQL_SCHEMA: &str = "
    CREATE TABLE w (
        id bigint CHECK (id >= 0),
        tenant varchar(9) DEFAULT '', role varchar(9) DEFAULT '', state varchar(9) DEFAULT '', INDEX (id));
    CREATE FUNCTION put(value bigint) RETURNS bigint DETERMINISTIC
        BEGIN INSERT INTO w (id) VALUES (value); RETURN value; END;
    CREATE TABLE parent (id bigint PRIMARY KEY);
    CREATE TABLE owned AS SELECT 3 AS column2;
    CREATE TABLE numbers (n bigint);
    INSERT INTO numbers VALUES (1), (2), (3), (4), (5), (6), (7), (8), (9);";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Postgres,
    /// PostgreSQL behind PgBouncer in transaction mode. The faults are made in front of PgBouncer.
    PgBouncer,
    MySql,
}

#[derive(Clone, Copy)]
pub struct Target {
    pub name: &'static str,
    pub library: Library,
    pub route: Route,
    /// Whether its pools have `settle_commits`.
    pub settles: bool,
}

impl Target {
    /// Whether it is on the native manager, which alone has cursors and a `statement_timeout`.
    pub fn is_native(self) -> bool {
        matches!(self.library, Library::Native | Library::Diesel)
    }

    pub fn engine(self) -> Engine {
        if self.route == Route::MySql { Engine::MySql } else { Engine::Postgres }
    }

    pub fn protocol(self) -> Protocol {
        if self.route == Route::MySql { Protocol::MySql } else { Protocol::Postgres }
    }
}

enum Servers {
    Postgres(Server),
    PgBouncer(Bouncer),
    MySql(MySqlServer),
}

/// A server with two databases, `db0` and `db1`.
pub struct Site {
    pub target: Target,
    servers: Servers,
}

fn start_postgres() -> Server {
    let server = Server::create();
    // Every run logs in anew, and checking a password would take most of its time.
    server.scratch().write("data/pg_hba.conf", "local all all trust\nhost all all 127.0.0.1/32 trust\n");
    server.configure(&["max_connections = 500", "log_min_messages = panic"]);
    server.boot();
    server.sql(&format!(
        "CREATE ROLE a; CREATE ROLE b; CREATE ROLE hurried SUPERUSER LOGIN; \
         ALTER ROLE hurried SET statement_timeout = {}",
        STATEMENT_TIMEOUT.as_millis()
    ));
    server
}

impl Site {
    pub async fn start(target: Target) -> Self {
        sqlx::any::install_default_drivers();
        let servers = match target.route {
            Route::Postgres => Servers::Postgres(start_postgres()),
            Route::PgBouncer => {
                // Each lane has server connections of its own, so that one run's fault cannot hit another run.
                let (server, mut settings) =
                    (start_postgres(), String::from("default_pool_size = 8\n[databases]\n"));
                for (lane, database) in (0..LANES).flat_map(|lane| [(lane, 0), (lane, 1)]) {
                    for user in ["postgres", "hurried"] {
                        settings += &format!(
                            "lane{lane}_db{database}_{user} = host=127.0.0.1 port={} dbname=db{database} user={user}\n",
                            server.port()
                        );
                    }
                }
                Servers::PgBouncer(Bouncer::before(server, &settings).await)
            }
            Route::MySql => Servers::MySql(MySqlServer::start(&["--max-connections=500"], "")),
        };
        let site = Self { target, servers };
        let (first, schema) = match target.route {
            Route::MySql => ("mysql", MYSQL_SCHEMA.into()),
            _ => ("postgres", [scopepool::Postgres::DECISION_TABLE_SQL, POSTGRES_SCHEMA].concat()),
        };
        for name in ["db0", "db1"] {
            execute(&mut site.connect(first).await, format!("CREATE DATABASE {name}")).await.unwrap();
            execute(&mut site.connect(name).await, String::clone(&schema)).await.unwrap();
        }
        site
    }

    async fn connect(&self, database: &str) -> AnyConnection {
        let url = match &self.servers {
            Servers::Postgres(server) | Servers::PgBouncer(Bouncer { server, .. }) => {
                format!("postgres://postgres@127.0.0.1:{}/{database}", server.port())
            }
            Servers::MySql(server) => MySqlServer::url(server.port(), database),
        };
        AnyConnection::connect(&url).await.unwrap()
    }

    /// Where the relays lead.
    pub fn port(&self) -> u16 {
        match &self.servers {
            Servers::Postgres(server) => server.port(),
            Servers::PgBouncer(bouncer) => bouncer.port,
            Servers::MySql(server) => server.port(),
        }
    }

    pub async fn lane(&self, number: usize) -> Lane<'_> {
        Lane { site: self, number, observers: [self.connect("db0").await, self.connect("db1").await] }
    }
}

async fn execute(connection: &mut AnyConnection, sql: String) -> sqlx::Result<()> {
    sqlx::raw_sql(AssertSqlSafe(sql)).execute(connection).await.map(drop)
}

/// A lane runs one trial at a time, on server connections that no other lane uses.
pub struct Lane<'a> {
    pub site: &'a Site,
    pub number: usize,
    observers: [AnyConnection; 2],
}

impl Lane<'_> {
    /// The URL of a database through the relay at `port`.
    pub fn url(&self, database: usize, port: u16, fault: Option<Fault>) -> String {
        let (lane, user) = (self.number, if fault == Some(Fault::Stall) { "hurried" } else { "postgres" });
        let start = format!("postgres://{user}@127.0.0.1:{port}");
        match self.site.target.route {
            Route::Postgres => format!("{start}/db{database}?sslmode=disable"),
            Route::PgBouncer => {
                format!("{start}/lane{lane}_db{database}_{user}?sslmode=disable&application_name=lane{lane}")
            }
            Route::MySql => MySqlServer::url(port, &format!("db{database}")),
        }
    }

    /// Has the server end a session. PgBouncer makes its ids up, so there it ends all of the lane's.
    pub async fn terminate(&mut self, database: usize, session: u32) {
        let observer = &mut self.observers[database];
        let chosen = match self.site.target.route {
            Route::MySql => {
                let _it_may_have_ended = execute(observer, format!("KILL {session}")).await;
                return;
            }
            Route::Postgres => format!("pid = {session}"),
            Route::PgBouncer => {
                format!("application_name = 'lane{}' AND datname = 'db{database}'", self.number)
            }
        };
        let terminate = format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {chosen}");
        execute(observer, terminate).await.unwrap();
    }

    /// An insert whose row shows all that is in force on its connection.
    pub fn probe(&self, id: i64) -> String {
        let is_mysql = self.site.target.route == Route::MySql;
        let state = if is_mysql { "@state" } else { "current_setting('app.state', true)" };
        format!("INSERT INTO w (id, state) VALUES ({id}, coalesce({state}, ''))")
    }

    /// The committed rows with these ids, in the first `databases` databases.
    pub async fn rows(&mut self, databases: usize, ids: Range<i64>) -> Vec<Row> {
        let sql = format!(
            "SELECT id, concat(tenant, role, state) FROM w WHERE id >= {} AND id < {}",
            ids.start, ids.end
        );
        let mut found = Vec::new();
        for observer in &mut self.observers[..databases] {
            let rows = sqlx::raw_sql(AssertSqlSafe(sql.clone())).fetch_all(observer).await.unwrap();
            found.extend(rows.iter().map(|row| (row.get(0), row.get(1))));
        }
        found
    }
}
