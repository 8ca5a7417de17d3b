//! Throwaway PostgreSQL servers and a fault relay, for the tests, examples and benchmarks.
//!
//! [`Database::new`] makes a database on the server at `DATABASE_URL`, or on one that this process
//! starts. [`Server`] is for work that must restart or reconfigure its own.

mod bouncer;
mod container;
mod database;
pub mod http;
mod janitor;
mod mysql;
mod programs;
mod relay;
mod server;
pub mod tripwire;

pub use bouncer::{Bouncer, PoolMode};
pub use database::{Database, connect, leave_ctrl_c_to_the_caller};
pub use janitor::Scratch;
pub use mysql::MySqlServer;
pub use programs::program;
pub use relay::{Direction, Fault, Message, Relay};
pub use server::{PASSWORD, Server, free_port};

use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

/// A timeout that is long enough that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits for something that gives no signal of its own.
#[track_caller]
pub fn eventually(mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let caller = std::panic::Location::caller();
    async move {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        while !holds().await {
            assert!(tokio::time::Instant::now() < deadline, "the condition at {caller} never came to hold");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

/// Runs a command to its end, and returns what it printed, or why it failed.
pub fn try_run(command: &mut Command) -> Result<String, String> {
    let output = command.stdin(Stdio::null()).output().map_err(|error| format!("{command:?}: {error}"))?;
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    if output.status.success() {
        Ok(out.trim().into())
    } else {
        Err(format!("{command:?} failed: {out}{err}"))
    }
}

/// Like [`try_run`], but a failure is a panic.
pub fn run(command: &mut Command) -> String {
    try_run(command).unwrap_or_else(|error| panic!("{error}"))
}

#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Signal {
    Interrupt = libc::SIGINT,
    Quit = libc::SIGQUIT,
    Terminate = libc::SIGTERM,
}

/// Sends a child process the signal, and waits for it to end.
pub fn terminate(child: &mut Child, signal: Signal) -> ExitStatus {
    if child.try_wait().unwrap().is_none() {
        // SAFETY: the process is our child and has not been waited for, so the id is still its own.
        unsafe { libc::kill(child.id() as i32, signal as i32) };
    }
    child.wait().unwrap()
}
