//! PgBouncer, in front of a server of its own or of the shared one.

use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::database::shared_server;
use crate::{Scratch, Server, free_port};

/// For how long PgBouncer gives a client one server connection.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum PoolMode {
    Session,
    Transaction,
}

/// It is in transaction mode, and hands its three connections out in turn, so that state which is left on one soon
/// shows.
pub struct Bouncer {
    process: Child,
    pub port: u16,
    pub server: Server,
}

/// Starts PgBouncer in `folder`, and returns it with its port. `database` is its one entry under `[databases]`.
fn launch(folder: &Scratch, database: &str, more: &str) -> (Child, u16) {
    let port = free_port();
    let settings = format!(
        "[databases]\n{database}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n\
         max_client_conn = 200\nignore_startup_parameters = extra_float_digits\npidfile = {}/pgbouncer.pid\n{more}\n",
        folder.path().display()
    );
    let settings = folder.write("pgbouncer.ini", settings);
    let program = std::env::var("SCOPEPOOL_PGBOUNCER").ok();
    let program =
        program.or_else(|| Some("/usr/sbin/pgbouncer".into()).filter(|it| std::fs::exists(it).unwrap()));
    let mut command = folder.command(program.as_deref().unwrap_or("pgbouncer"));
    let process = command.arg(settings).stderr(Stdio::null()).spawn().expect("PgBouncer is installed");
    let started = Instant::now();
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        assert!(started.elapsed() < Duration::from_secs(60), "PgBouncer did not start");
        std::thread::sleep(Duration::from_millis(2));
    }
    (process, port)
}

impl Bouncer {
    /// `more` overrides the usual settings.
    pub async fn start(more: &str) -> Self {
        Self::before(Server::start(&[]), more).await
    }

    /// The same, in front of a server that the caller has set up.
    pub async fn before(server: Server, more: &str) -> Self {
        let folder = server.scratch().path().display();
        let database = format!("postgres = host={folder} port={} user=postgres", server.port());
        let (process, port) = launch(server.scratch(), &database, more);
        Self { process, port, server }
    }

    /// The port of a PgBouncer that leads to every [`Database`](crate::Database), and runs until this process ends.
    pub fn shared(mode: PoolMode) -> u16 {
        static STARTED: [OnceLock<(Scratch, (Child, u16))>; 2] = [const { OnceLock::new() }; 2];
        let start = || {
            let (folder, mode) = (Scratch::new(), format!("{mode:?}").to_lowercase());
            let more = format!("pool_mode = {mode}\ndefault_pool_size = 12\nserver_idle_timeout = 5");
            let launched = launch(&folder, &format!("* = {}", shared_server()), &more);
            (folder, launched)
        };
        STARTED[mode as usize].get_or_init(start).1.1
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres?sslmode=disable", self.port)
    }
}

impl Drop for Bouncer {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
