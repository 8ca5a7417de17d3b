//! A PostgreSQL server of one's own, on loopback.

use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use crate::{Scratch, Signal, program, run, terminate, try_run};

/// The password of the superuser `postgres`.
pub const PASSWORD: &str = "throwaway-secret";
/// What the server stores of that. It asks for one round of hashing: the usual 4096 would take most of a debug build's tests.
const VERIFIER: &str = "SCRAM-SHA-256$1:dGhyb3dhd2F5LXNhbHQxNg==$QKQUw/SQOPdeDI0kas9XpofcGBCpyn3CFp4Q6UI6ZuI=:geAlc9EBzG0JBbZyGlPPeIQJMIh0dI0n3iqD1nlBBhI=";

/// A port that is free now. It is below the range that the system hands to outgoing connections, so
/// that none takes it while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: OnceLock<AtomicU16> = OnceLock::new();
    let next = NEXT.get_or_init(|| fastrand::u16(12_000..30_000).into());
    std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// A server that is stopped and removed when this drops, or this process ends.
pub struct Server {
    scratch: Scratch,
    port: u16,
    postmaster: Mutex<Option<Child>>,
}

impl Server {
    /// Starts a server with these lines in its configuration.
    pub fn start(settings: &[&str]) -> Self {
        let server = Self::create();
        server.configure(settings);
        server.boot();
        server
    }

    /// Makes a server without starting it.
    pub fn create() -> Self {
        let server = Self::with_defaults();
        server.configure(&[
            "fsync = off",
            "shared_buffers = 32MB",
            "max_connections = 200",
            "max_prepared_transactions = 200",
        ]);
        server
    }

    /// The same, without the settings that the tests need and that make them quick.
    pub fn with_defaults() -> Self {
        // Copying the files of one `initdb` takes a tenth of the time of running it again.
        static TEMPLATE: OnceLock<Scratch> = OnceLock::new();
        let template = TEMPLATE.get_or_init(|| {
            let scratch = Scratch::new();
            let mut initdb = scratch.command(program("initdb"));
            initdb.args(["-D", "data", "-U", "postgres", "-E", "UTF8", "--no-sync"]);
            initdb.args(["--auth-local=trust", "--auth-host=scram-sha-256", "--pwfile"]);
            run(initdb.arg(scratch.write("password", VERIFIER)));
            scratch
        });
        let scratch = Scratch::new();
        scratch.copy_from(template, "data");
        let server = Self::around(scratch);
        // Then a killed server leaves no segment behind.
        server.configure(&["dynamic_shared_memory_type = mmap"]);
        server
    }

    fn around(scratch: Scratch) -> Self {
        let server = Self { scratch, port: free_port(), postmaster: Mutex::default() };
        let sockets = format!("unix_socket_directories = '{}'", server.scratch.path().display());
        server.configure(&["listen_addresses = '127.0.0.1'", &format!("port = {}", server.port), &sockets]);
        server
    }

    /// Starts a streaming replica of this server.
    pub fn standby(&self) -> Self {
        let scratch = Scratch::new();
        let mut backup = scratch.command(program("pg_basebackup"));
        backup.args([
            "-D",
            "data",
            "-R",
            "--no-sync",
            "--checkpoint=fast",
            "-U",
            "postgres",
            "-p",
            &self.port.to_string(),
        ]);
        run(backup.arg("-h").arg(self.scratch.path()));
        let standby = Self::around(scratch);
        standby.boot();
        standby
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its folder, which also holds its Unix socket.
    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres:{PASSWORD}@127.0.0.1:{}/postgres", self.port)
    }

    fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Adds lines to the configuration, for the next start or reload.
    pub fn configure(&self, settings: &[&str]) {
        let mut file = std::fs::File::options().append(true).open(self.file("data/postgresql.conf")).unwrap();
        settings.iter().for_each(|line| writeln!(file, "{line}").unwrap());
    }

    /// Starts it, and waits until it takes connections.
    pub fn boot(&self) {
        let log = std::fs::File::options().create(true).append(true).open(self.file("log")).unwrap();
        let mut postgres = self.scratch.command(program("postgres"));
        postgres.args(["-D", "data"]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        let mut postmaster = self.postmaster.lock().unwrap();
        let child = postmaster.insert(postgres.spawn().expect("postgres starts"));
        let started = Instant::now();
        loop {
            let state = std::fs::read_to_string(self.file("data/postmaster.pid")).unwrap_or_default();
            if state.lines().nth(7).is_some_and(|status| status.trim() == "ready") {
                return;
            }
            let failed = child.try_wait().unwrap().is_some() || started.elapsed() > Duration::from_secs(120);
            assert!(
                !failed,
                "the server did not start: {}",
                std::fs::read_to_string(self.file("log")).unwrap()
            );
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn stop_by(&self, signal: Signal) {
        let postmaster = self.postmaster.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take();
        postmaster.into_iter().for_each(|mut child| _ = terminate(&mut child, signal));
    }

    /// Shuts it down in good order, ending its sessions.
    pub fn stop(&self) {
        self.stop_by(Signal::Interrupt);
    }

    /// Ends it without a checkpoint, so that its next start is a crash recovery.
    pub fn crash(&self) {
        self.stop_by(Signal::Quit);
    }

    /// Stops or restarts a standby's replay, and waits until it has.
    pub fn pause(&self, on: bool) {
        self.sql(if on { "SELECT pg_wal_replay_pause()" } else { "SELECT pg_wal_replay_resume()" });
        while on && self.sql("SELECT pg_get_wal_replay_pause_state()") != "paused" {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Points a standby at another primary.
    pub fn follow(&self, primary: &Self) {
        let (folder, port) = (primary.scratch.path().display(), primary.port);
        self.sql(&format!("ALTER SYSTEM SET primary_conninfo = 'host={folder} port={port} user=postgres'"));
        self.sql("SELECT pg_reload_conf()");
    }

    pub fn promote(&self) {
        run(self.scratch.command(program("pg_ctl")).args(["promote", "-D", "data"]));
    }

    /// Runs SQL as the superuser, and returns what it printed.
    pub fn sql(&self, sql: &str) -> String {
        self.try_sql(sql).unwrap_or_else(|error| panic!("{error}"))
    }

    pub fn try_sql(&self, sql: &str) -> Result<String, String> {
        let mut psql = self.scratch.command(program("psql"));
        try_run(
            psql.args(["-XAtq", "-U", "postgres", "-p", &self.port.to_string(), "-c", sql, "-h"])
                .arg(self.scratch.path()),
        )
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.crash();
    }
}
