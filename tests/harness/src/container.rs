//! A server in a container, for a machine that runs Docker and has no PostgreSQL installed.

use std::process::Command;
use std::time::Duration;

use crate::janitor::Janitor;
use crate::{PASSWORD, run, try_run};

fn docker(arguments: &[&str]) -> Command {
    let mut command = Command::new("docker");
    command.args(arguments);
    command
}

/// The server's URL, and the job that removes it. `None` if Docker does not run.
pub(crate) fn start() -> Option<(String, Janitor)> {
    try_run(&mut docker(&["info"])).ok()?;
    let name = format!("scopepool-{:012x}", fastrand::u64(..1 << 48));
    let janitor = Janitor::new(r#"docker rm --force --volumes "$1""#, &name);
    let password = format!("POSTGRES_PASSWORD={PASSWORD}");
    let mut start = docker(&[
        "run",
        "--detach",
        "--name",
        &name,
        "--publish",
        "127.0.0.1::5432",
        "--shm-size",
        "256m",
        "--env",
        &password,
        "postgres:18",
    ]);
    run(start.args(["-c", "fsync=off", "-c", "max_connections=200", "-c", "max_prepared_transactions=200"]));
    let address = run(&mut docker(&["port", &name, "5432/tcp"]));
    // Over TCP, because the image first runs a server on the socket alone, to set itself up.
    let is_ready = |_| {
        std::thread::sleep(Duration::from_millis(200));
        try_run(&mut docker(&["exec", &name, "pg_isready", "--host", "127.0.0.1", "--username", "postgres"]))
            .is_ok()
    };
    assert!((0..300).any(is_ready), "the container {name} did not become ready in a minute");
    Some((format!("postgres://postgres:{PASSWORD}@{address}/postgres"), janitor))
}
