//! PgBouncer in transaction mode, in front of a server of its own.

use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::{Server, free_port};

/// It hands its three connections out in turn, so that state which is left on one soon shows.
pub struct Bouncer {
    process: Child,
    pub port: u16,
    pub server: Server,
}

impl Bouncer {
    /// `more` overrides the usual settings.
    pub async fn start(more: &str) -> Self {
        Self::before(Server::start(&[]), more).await
    }

    /// The same, in front of a server that the caller has set up.
    pub async fn before(server: Server, more: &str) -> Self {
        let port = free_port();
        let folder = server.scratch().path().display();
        let settings = format!(
            "[databases]\npostgres = host={folder} port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = \
             transaction\ndefault_pool_size = 3\n\
             server_round_robin = 1\nmax_client_conn = 200\nignore_startup_parameters = extra_float_digits\n\
             pidfile = {folder}/pgbouncer.pid\n{more}\n",
            server.port()
        );
        let settings = server.scratch().write("pgbouncer.ini", settings);
        let program = ["/usr/sbin/pgbouncer", "pgbouncer"]
            .into_iter()
            .find(|name| !name.starts_with('/') || std::fs::exists(name).unwrap());
        let mut command = server.scratch().command(program.unwrap());
        let process = command.arg(settings).stderr(Stdio::null()).spawn().expect("PgBouncer is installed");
        let (bouncer, started) = (Self { process, port, server }, Instant::now());
        while tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            assert!(started.elapsed() < Duration::from_secs(60), "PgBouncer did not start");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        bouncer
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
