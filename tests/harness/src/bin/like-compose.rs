//! Runs a command with `DATABASE_URL` set to a server like that of `compose.yaml`, but without a container.
//!
//! It reads the version, the settings and the password from that file, so that the two cannot drift apart.

use std::process::{Command, ExitCode};

use harness::Server;

const COMPOSE: &str = include_str!("../../../../compose.yaml");

fn value_of(key: &str) -> &'static str {
    let value = COMPOSE.lines().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("compose.yaml has no {key}")).trim()
}

fn main() -> ExitCode {
    let words: Vec<_> = value_of("command").trim_matches(['[', ']']).split(", ").collect();
    let settings: Vec<_> = words.windows(2).filter(|pair| pair[0] == "-c").map(|pair| pair[1]).collect();
    let server = Server::with_defaults();
    server.configure(&settings);
    server.boot();

    let version = server.sql("SELECT current_setting('server_version_num')::int / 10000");
    assert_eq!(
        format!("postgres:{version}"),
        value_of("image"),
        "choose the programs with SCOPEPOOL_POSTGRES"
    );
    let password = value_of("POSTGRES_PASSWORD");
    // As on the harness's own servers, authentication is made cheap for a debug build.
    let one_round = "SELECT set_config(name, '1', false) FROM pg_settings WHERE name = 'scram_iterations'";
    server.sql(&format!("{one_round}; ALTER ROLE postgres PASSWORD '{password}'"));
    eprintln!("DATABASE_URL leads to PostgreSQL {version} with {settings:?}");

    let mut arguments = std::env::args_os().skip(1);
    let mut command = Command::new(arguments.next().expect("give a command"));
    // `cargo run` sets these, and build scripts watch them, so a Cargo in the command would build again.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    let status = command
        .args(arguments)
        .env("DATABASE_URL", format!("postgres://postgres:{password}@127.0.0.1:{}/postgres", server.port()))
        // The command's own servers need not get the programs again.
        .env("SCOPEPOOL_POSTGRES", harness::program(""))
        .status();
    if status.expect("the command starts").success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
