//! MariaDB servers from the installed programs, or Oracle's if `SCOPEPOOL_MYSQL` is the path of its `mysqld`.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::{PASSWORD, Scratch, Signal, free_port, run, terminate};

/// A server on loopback, which is stopped and removed when this drops, or this process ends.
pub struct MySqlServer {
    port: u16,
    scratch: Scratch,
    command: Command,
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

const SMALL_LOG: &str = "--innodb-log-file-size=8M";

fn launch(folder: &Scratch, program: PathBuf, arguments: &[&str]) -> Command {
    let mut command = folder.command(program);
    command.arg("--no-defaults").arg(format!("--datadir={}/data", folder.path().display())).args(arguments);
    // A server that starts deletes the temporary tables in its folder, which can crash another that is using them.
    command.env("TMPDIR", folder.path());
    command
}

/// The files of a new server. Copying them is much quicker than making them again.
fn template() -> &'static Scratch {
    static TEMPLATE: OnceLock<Scratch> = OnceLock::new();
    TEMPLATE.get_or_init(|| {
        let folder = Scratch::new();
        run(&mut match oracle() {
            Some(mysqld) => launch(&folder, mysqld, &["--initialize-insecure", "--skip-log-bin"]),
            None => launch(&folder, program("mariadb-install-db"), &[SMALL_LOG, "--skip-test-db"]),
        });
        // Oracle's would give every copy the same identity.
        let _mariadb_has_none = std::fs::remove_file(folder.path().join("data/auto.cnf"));
        folder
    })
}

impl MySqlServer {
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<MySqlServer> = OnceLock::new();
        // Otherwise Oracle's newer ones refuse a write to MyISAM in a transaction, which some tests need.
        const NO_GTIDS: [&str; 2] = ["--gtid-mode=off", "--enforce-gtid-consistency=off"];
        SHARED.get_or_init(|| Self::start(if Self::is_oracles() { &NO_GTIDS } else { &[] }, ""))
    }

    /// `sql` runs first, and is not logged.
    pub fn start(arguments: &[&str], sql: &str) -> Self {
        let (scratch, port) = (Scratch::new(), free_port());
        scratch.copy_from(template(), "data");
        let mut command = match oracle() {
            Some(mysqld) => launch(&scratch, mysqld, &["--mysqlx=off", "--sync-binlog=0"]),
            None => launch(&scratch, program("mariadbd"), &[SMALL_LOG]),
        };
        for (name, file) in [
            ("init-file", "init.sql"),
            ("log-error", "log.err"),
            ("pid-file", "server.pid"),
            ("socket", "socket"),
        ] {
            command.arg(format!("--{name}={}", scratch.path().join(file).display()));
        }
        command.args([
            "--bind-address=127.0.0.1",
            "--skip-name-resolve",
            "--innodb-flush-log-at-trx-commit=0",
        ]);
        command
            .arg(format!("--port={port}"))
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let user = format!("CREATE USER tester IDENTIFIED BY '{}';\nGRANT ALL ON *.* TO tester;", password());
        scratch.write("init.sql", format!("SET sql_log_bin = 0;\n{user}\n{sql}\n"));
        let server = Self { port, process: command.spawn().expect("the server starts"), command, scratch };
        server.wait_until_ready();
        server
    }

    /// Shuts it down in good order, and starts it again.
    pub fn restart(&mut self) {
        self.restart_with(&[]);
    }

    /// The same, with further arguments.
    pub fn restart_with(&mut self, arguments: &[&str]) {
        self.command.args(arguments);
        terminate(&mut self.process, Signal::Terminate);
        self.scratch.write("init.sql", "");
        self.scratch.write("log.err", "");
        self.process = self.command.spawn().expect("the server starts");
        self.wait_until_ready();
    }

    fn wait_until_ready(&self) {
        let started = Instant::now();
        while !self.log().contains("ready for connections")
            || TcpStream::connect(("127.0.0.1", self.port)).is_err()
        {
            assert!(started.elapsed() < Duration::from_secs(120), "the server did not start: {}", self.log());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// The SQL that points a replica at this server, from an offset in a file of its binary log.
    pub fn change_source_to(&self, file: &str, offset: &str) -> String {
        let (change, it) = match oracle() {
            Some(_) => ("REPLICATION SOURCE TO", "source"),
            None => ("MASTER TO master_use_gtid = no,", "master"),
        };
        format!(
            "CHANGE {change} {it}_host = '127.0.0.1', {it}_port = {}, {it}_user = 'tester', {it}_password = '{}', \
             {it}_log_file = '{file}', {it}_log_pos = {offset}",
            self.port,
            password()
        )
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
