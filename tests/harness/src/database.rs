//! A database of one's own on the shared server.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, Once, OnceLock};
use std::thread::JoinHandle;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use tokio_postgres::config::Host;
use tokio_postgres::{Client, Config, NoTls};

use crate::janitor::Janitor;
use crate::{Server, container, programs};

enum Shared {
    Given(String),
    Started(Server),
    Container { url: String, _janitor: Janitor },
}

/// The databases on a server that outlives this process, so that Ctrl-C can drop them.
static CREATED: Mutex<Vec<String>> = Mutex::new(Vec::new());

static WATCHING: Once = Once::new();
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn shared_url() -> String {
    static SHARED: OnceLock<Shared> = OnceLock::new();
    let shared = SHARED.get_or_init(|| match std::env::var("DATABASE_URL") {
        Ok(url) if !url.trim().is_empty() => Shared::Given(url.trim().into()),
        _ => match (!programs::are_at_hand()).then(container::start).flatten() {
            Some((url, _janitor)) => Shared::Container { url, _janitor },
            None => Shared::Started(Server::start(&[])),
        },
    });
    match shared {
        Shared::Given(url) | Shared::Container { url, .. } => url.clone(),
        Shared::Started(server) => server.url(),
    }
}

/// The shared server's address and its user's credentials, as `keyword=value` pairs.
pub(crate) fn shared_server() -> String {
    let config: Config = shared_url().parse().expect("DATABASE_URL is a connection string");
    let ((host, port), user) = (address(&config), config.get_user().unwrap_or("postgres"));
    let password = config.get_password().map(|it| format!("password='{}'", String::from_utf8_lossy(it)));
    format!("host={host} port={port} user={user} {}", password.unwrap_or_default())
}

/// A plain driver connection, to look at a database from outside the pool.
pub async fn connect(url: &str) -> Client {
    let (client, connection) =
        tokio_postgres::connect(url, NoTls).await.expect("the server takes connections without TLS");
    tokio::spawn(connection);
    client
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

async fn drop_database(name: &str) {
    let url = shared_url();
    let admin = connect(&url).await;
    let left = admin.query("SELECT gid FROM pg_prepared_xacts WHERE database = $1", &[&name]).await.unwrap();
    for gid in left.iter().map(|row| row.get::<_, &str>(0)) {
        let inside = connect(&url_of(&url.parse().unwrap(), name, None)).await;
        let _finished_meanwhile =
            inside.batch_execute(&format!("ROLLBACK PREPARED '{}'", gid.replace('\'', "''"))).await;
    }
    admin.batch_execute(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).await.unwrap();
}

/// On Ctrl-C, drops the databases and exits. The first call starts it.
fn drop_on_interrupt() {
    let watch = async {
        tokio::signal::ctrl_c().await.unwrap();
        let names = std::mem::take(&mut *CREATED.lock().unwrap());
        INTERRUPTED.store(true, SeqCst);
        for name in names {
            drop_database(&name).await;
        }
        std::process::exit(130)
    };
    WATCHING.call_once(|| drop(std::thread::spawn(|| block_on(watch))));
}

/// For a program that handles Ctrl-C itself, and then drops its databases.
pub fn leave_ctrl_c_to_the_caller() {
    WATCHING.call_once(|| ());
}

fn address(config: &Config) -> (String, u16) {
    let host = match config.get_hosts().first().expect("DATABASE_URL names a host") {
        Host::Tcp(name) => name.clone(),
        Host::Unix(directory) => directory.display().to_string(),
    };
    (host, config.get_ports().first().copied().unwrap_or(5432))
}

fn url_of(config: &Config, database: &str, local_port: Option<u16>) -> String {
    let encode = |bytes: &[u8]| {
        percent_encode(bytes, NON_ALPHANUMERIC).to_string().replace("%2E", ".").replace("%2D", "-")
    };
    let (host, port) = local_port.map_or_else(|| address(config), |port| ("127.0.0.1".into(), port));
    let user = encode(config.get_user().unwrap_or("postgres").as_bytes());
    let password = encode(config.get_password().unwrap_or_default());
    format!("postgres://{user}:{password}@{}:{port}/{database}?sslmode=disable", encode(host.as_bytes()))
}

/// An empty database, which is dropped with this value, or at the latest when the process ends.
pub struct Database {
    server: Config,
    name: String,
}

impl Database {
    pub async fn new() -> Self {
        let url = shared_url();
        let name = format!("scopepool_{:012x}", fastrand::u64(..1 << 48));
        let admin = connect(&url).await;
        if std::env::var("DATABASE_URL").is_ok_and(|given| !given.trim().is_empty()) {
            drop_on_interrupt();
            if INTERRUPTED.load(SeqCst) {
                std::future::pending::<()>().await;
            }
            CREATED.lock().unwrap().push(name.clone());
        }
        admin
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE template0"))
            .await
            .expect("the user may create databases");
        Self { server: url.parse().expect("it has just been used"), name }
    }

    pub fn url(&self) -> String {
        url_of(&self.server, &self.name, None)
    }

    /// Its URL through something that listens on loopback.
    pub fn url_through(&self, port: u16) -> String {
        url_of(&self.server, &self.name, Some(port))
    }

    /// The server's host or socket folder, and its port.
    pub fn address(&self) -> (String, u16) {
        address(&self.server)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        static AT_EXIT: Once = Once::new();
        // SAFETY: the function takes nothing, and lives as long as the process.
        AT_EXIT.call_once(|| assert_eq!(unsafe { libc::atexit(finish_dropping) }, 0));
        // The database is not dropped on this thread. The server first waits for every login that is under way, and one
        // of those may need the very runtime that this would block.
        let own = std::mem::take(&mut self.name);
        DROPPING.lock().unwrap().push(std::thread::spawn(move || {
            block_on(drop_database(&own));
            CREATED.lock().unwrap().retain(|name| *name != own);
        }));
    }
}

static DROPPING: Mutex<Vec<JoinHandle<()>>> = Mutex::new(Vec::new());

extern "C" fn finish_dropping() {
    let threads = std::mem::take(&mut *DROPPING.lock().unwrap());
    threads.into_iter().for_each(|thread| drop(thread.join()));
}
