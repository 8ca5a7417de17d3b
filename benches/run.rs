//! Runs the benchmarks in `benches/peers`, a package of its own so that `cargo test` does not build
//! the peers. `cargo bench -- pool` or `cargo bench -- postgres` runs one half.

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args([
        "run",
        "--release",
        "--manifest-path",
        "benches/peers/Cargo.toml",
        "--target-dir",
        "target/peers",
        "--",
    ]);
    let status = cargo.args(std::env::args().skip(1).filter(|argument| argument != "--bench")).status();
    if status.expect("cargo starts").success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
