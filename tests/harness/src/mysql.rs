//! MariaDB servers from the installed programs, or Oracle's if `SCOPEPOOL_MYSQL` is the path of its `mysqld`.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::{PASSWORD, Scratch, free_port, run};

/// A server on loopback, which is stopped and removed when this drops, or this process ends.
pub struct MySqlServer {
    port: u16,
    scratch: Scratch,
    process: Child,
}

fn program(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&path).chain(["/usr/sbin".into()]).map(|folder| folder.join(name));
    candidates
        .find(|file| file.is_file())
        .unwrap_or_else(|| panic!("{name} is missing; install MariaDB's server"))
}

fn oracle() -> Option<PathBuf> {
    std::env::var_os("SCOPEPOOL_MYSQL").filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// Oracle's takes a password only over TLS or RSA, for which sqlx would need more crates.
fn password() -> &'static str {
    if oracle().is_some() { "" } else { PASSWORD }
}

impl MySqlServer {
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<MySqlServer> = OnceLock::new();
        // Otherwise Oracle's newer ones refuse a write to MyISAM in a transaction, which some tests need.
        const NO_GTIDS: [&str; 2] = ["--gtid-mode=off", "--enforce-gtid-consistency=off"];
        SHARED.get_or_init(|| Self::start(if Self::is_oracles() { &NO_GTIDS } else { &[] }, ""))
    }

    /// A primary of one's own with a database `shop`, and a replica of it.
    pub fn with_replica() -> [Self; 2] {
        let primary = Self::start(&["--log-bin=binlog", "--server-id=1"], "CREATE DATABASE shop;");
        let (change, source) = match oracle() {
            Some(_) => ("REPLICATION SOURCE TO", "source"),
            None => ("MASTER TO master_use_gtid = no,", "master"),
        };
        let follow = format!(
            "CREATE DATABASE shop;\nCHANGE {change} {source}_host = '127.0.0.1', {source}_port = {}, {source}_user = \
             'tester', {source}_password = '{}';",
            primary.port,
            password()
        );
        [primary, Self::start(&["--server-id=2", "--skip-slave-start"], &follow)]
    }

    /// `sql` runs first, and is not logged.
    pub fn start(arguments: &[&str], sql: &str) -> Self {
        let (scratch, port) = (Scratch::new(), free_port());
        let option = |name: &str, file: &str| format!("--{name}={}", scratch.path().join(file).display());
        let launch = |program: PathBuf, own: &[&str]| {
            let mut command = scratch.command(program);
            command.args(["--no-defaults".into(), option("datadir", "data")]).args(own);
            command
        };
        let mut server = if let Some(mysqld) = oracle() {
            run(&mut launch(mysqld.clone(), &["--initialize-insecure"]));
            launch(mysqld, &["--mysqlx=off", "--sync-binlog=0"])
        } else {
            const SMALL_LOG: &str = "--innodb-log-file-size=8M";
            run(&mut launch(program("mariadb-install-db"), &[SMALL_LOG, "--skip-test-db"]));
            launch(program("mariadbd"), &[SMALL_LOG])
        };
        let user = format!("CREATE USER tester IDENTIFIED BY '{}';\nGRANT ALL ON *.* TO tester;", password());
        scratch.write("init.sql", format!("SET sql_log_bin = 0;\n{user}\n{sql}\n"));
        server.args([option("init-file", "init.sql"), option("log-error", "log.err")]);
        server.args([option("pid-file", "server.pid"), option("socket", "socket"), format!("--port={port}")]);
        server.args([
            "--bind-address=127.0.0.1",
            "--skip-name-resolve",
            "--innodb-flush-log-at-trx-commit=0",
        ]);
        let process =
            server.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let server = Self { port, process: process.expect("the server starts"), scratch };
        let started = Instant::now();
        while !server.log().contains("ready for connections")
            || TcpStream::connect(("127.0.0.1", port)).is_err()
        {
            assert!(
                started.elapsed() < Duration::from_secs(120),
                "the server did not start: {}",
                server.log()
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.scratch.path().join("log.err")).unwrap_or_default()
    }

    pub fn is_oracles() -> bool {
        oracle().is_some()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of `database`, at the server's port or at a relay's, for a user with all privileges.
    pub fn url(port: u16, database: &str) -> String {
        format!("mysql://tester:{}@127.0.0.1:{port}/{database}?ssl-mode=disabled", password())
    }
}

impl Drop for MySqlServer {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
