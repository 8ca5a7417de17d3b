//! One server of a replicated cluster, on PostgreSQL or on MySQL.

use harness::{MySqlServer, PASSWORD, Server};
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, Row};

use crate::{Engine, eventually, outside};

pub enum Node {
    Postgres(Server),
    MySql(MySqlServer),
}

/// A place in a server's log: on MySQL a file and an offset, and on PostgreSQL only the latter.
pub struct LogPlace(String, String);

fn start_mysql() -> MySqlServer {
    let id = format!("--server-id={}", fastrand::u32(1..1 << 30));
    let arguments = [&id, "--log-bin=binlog", "--log-slave-updates", "--skip-slave-start"];
    MySqlServer::start(&arguments, "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint PRIMARY KEY);")
}

impl Node {
    /// A server with an empty table `t`.
    pub fn primary(engine: Engine) -> Self {
        if engine == Engine::MySql {
            return Self::MySql(start_mysql());
        }
        let server = Server::start(&["wal_retrieve_retry_interval = 100ms", "wal_keep_size = 256MB"]);
        server.sql("CREATE TABLE t (id bigint PRIMARY KEY)");
        Self::Postgres(server)
    }

    /// A new replica of it. On MySQL, nothing must have been written yet.
    pub async fn replica(&self) -> Self {
        if let Self::Postgres(server) = self {
            return Self::Postgres(server.standby());
        }
        let replica = Self::MySql(start_mysql());
        replica.follow(self, &self.end_of_log().await).await;
        // Its status names its source only once it has replayed something.
        self.ask_mysql("DROP TABLE IF EXISTS nothing", 0).await;
        replica.reach(&self.end_of_log().await).await;
        replica
    }

    pub fn postgres(&self) -> &Server {
        let Self::Postgres(server) = self else { panic!("this is for PostgreSQL") };
        server
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Postgres(server) => server.port(),
            Self::MySql(server) => server.port(),
        }
    }

    pub fn url(&self) -> String {
        self.url_through(self.port())
    }

    pub fn url_through(&self, port: u16) -> String {
        match self {
            Self::Postgres(_) => {
                format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres?sslmode=disable")
            }
            Self::MySql(_) => MySqlServer::url(port, "shop"),
        }
    }

    /// A query for the port of the server that runs it.
    pub fn port_query(&self) -> &'static str {
        match self {
            Self::Postgres(_) => "SELECT inet_server_port()::int8 AS n",
            Self::MySql(_) => "SELECT CAST(@@port AS signed) AS n",
        }
    }

    /// Runs SQL on MySQL, and returns the start of its first row as text.
    async fn ask_mysql(&self, sql: &str, columns: usize) -> Vec<String> {
        let mut connection = MySqlConnection::connect(&self.url()).await.unwrap();
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut connection).await.unwrap();
        (0..columns).map(|column| rows[0].try_get_unchecked(column).unwrap_or_default()).collect()
    }

    pub async fn end_of_log(&self) -> LogPlace {
        if let Self::Postgres(server) = self {
            return LogPlace(String::new(), server.sql("SELECT pg_current_wal_flush_lsn()"));
        }
        let show = if MySqlServer::is_oracles() { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" };
        let [file, offset] = self.ask_mysql(show, 2).await.try_into().unwrap();
        LogPlace(file, offset)
    }

    /// Waits until this replica has replayed its primary's log up to a place.
    pub async fn reach(&self, LogPlace(file, offset): &LogPlace) {
        let wait = if MySqlServer::is_oracles() { "source_pos_wait" } else { "master_pos_wait" };
        let has_reached = match self {
            Self::Postgres(_) => format!("SELECT (pg_last_wal_replay_lsn() >= '{offset}')::int::int8"),
            Self::MySql(_) => {
                format!("SELECT CAST(coalesce({wait}('{file}', {offset}, 1), -1) >= 0 AS signed)")
            }
        };
        eventually(async || outside(&self.url(), &has_reached).await == [1]).await;
    }

    /// Stops or restarts a replica's replay.
    pub async fn pause(&self, on: bool) {
        match self {
            Self::Postgres(server) => server.pause(on),
            Self::MySql(_) => {
                drop(self.ask_mysql(if on { "STOP REPLICA" } else { "START REPLICA" }, 0).await)
            }
        }
    }

    /// Restarts a replica, which then replays again.
    pub async fn restart(&mut self) {
        match self {
            Self::Postgres(server) => {
                server.crash();
                server.boot();
            }
            Self::MySql(server) => server.restart(),
        }
        self.pause(false).await;
    }

    /// On MySQL it does only the least that is needed, which leaves the server looking like a replica.
    pub async fn promote(&self) {
        match self {
            Self::Postgres(server) => server.promote(),
            Self::MySql(_) => self.pause(true).await,
        }
    }

    /// Points it at a primary. On MySQL it must have all that the primary had at `from`, and no more.
    pub async fn follow(&self, primary: &Self, from: &LogPlace) {
        match (self, primary) {
            (Self::Postgres(server), Self::Postgres(primary)) => server.follow(primary),
            (_, Self::MySql(primary)) => {
                let change = primary.change_source_to(&from.0, &from.1);
                self.ask_mysql(&format!("STOP REPLICA; {change}; START REPLICA"), 0).await;
            }
            _ => panic!("they are of two kinds"),
        }
    }

    /// Moves a primary's position far ahead, without changing any table.
    pub async fn run_ahead(&self) {
        for _ in 0..3 {
            match self {
                Self::Postgres(server) => {
                    drop(server.sql("SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()"))
                }
                Self::MySql(_) => {
                    drop(self.ask_mysql("FLUSH LOCAL BINARY LOGS; FLUSH LOCAL BINARY LOGS", 0).await)
                }
            }
        }
    }
}
