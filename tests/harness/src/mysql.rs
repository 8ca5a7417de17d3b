//! MariaDB servers, from the installed programs.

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

impl MySqlServer {
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<MySqlServer> = OnceLock::new();
        SHARED.get_or_init(|| Self::start(&[], ""))
    }

    /// A primary of one's own with a database `shop`, and a replica of it.
    pub fn with_replica() -> [Self; 2] {
        let primary = Self::start(&["--log-bin=binlog", "--server-id=1"], "CREATE DATABASE shop;");
        let follow = format!(
            "CREATE DATABASE shop;\nCHANGE MASTER TO master_host = '127.0.0.1', master_port = {}, master_user = \
             'tester', master_password = '{PASSWORD}', master_use_gtid = no;",
            primary.port
        );
        [primary, Self::start(&["--server-id=2", "--skip-slave-start"], &follow)]
    }

    /// `sql` runs first, and is not logged.
    fn start(arguments: &[&str], sql: &str) -> Self {
        let (scratch, port) = (Scratch::new(), free_port());
        let option = |name: &str, file: &str| format!("--{name}={}", scratch.path().join(file).display());
        let common = ["--no-defaults".into(), option("datadir", "data"), "--innodb-log-file-size=8M".into()];
        run(scratch.command(program("mariadb-install-db")).args(&common).arg("--skip-test-db"));
        scratch.write(
            "init.sql",
            format!("SET sql_log_bin = 0;\nGRANT ALL ON *.* TO tester IDENTIFIED BY '{PASSWORD}';\n{sql}\n"),
        );
        let mut server = scratch.command(program("mariadbd"));
        server.args(&common).args([option("init-file", "init.sql"), option("log-error", "log.err")]);
        server.args([option("pid-file", "server.pid"), option("socket", "socket"), format!("--port={port}")]);
        server.args([
            "--bind-address=127.0.0.1",
            "--skip-name-resolve",
            "--innodb-flush-log-at-trx-commit=0",
        ]);
        let process =
            server.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let server = Self { port, process: process.expect("mariadbd starts"), scratch };
        let started = Instant::now();
        while !server.log().contains("ready for connections")
            || TcpStream::connect(("127.0.0.1", port)).is_err()
        {
            assert!(started.elapsed() < Duration::from_secs(120), "MariaDB did not start: {}", server.log());
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.scratch.path().join("log.err")).unwrap_or_default()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of `database`, at the server's port or at a relay's, for a user with all privileges.
    pub fn url(port: u16, database: &str) -> String {
        format!("mysql://tester:{PASSWORD}@127.0.0.1:{port}/{database}?ssl-mode=disabled")
    }
}

impl Drop for MySqlServer {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
