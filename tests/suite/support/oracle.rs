//! `psql` as the oracle for what a connection string means.
//!
//! Both sides run as processes of their own, so that each case has its own environment.

use std::path::Path;
use std::process::Command;

use harness::{program, try_run};
use scopepool::PgPool;

use super::rerun;

const WHO: &str = "SELECT concat_ws('|', current_user, current_database(), \
    coalesce(host(inet_server_addr()), 'socket'), \
    nullif(nullif(current_setting('application_name'), 'psql'), ''), current_setting('search_path'), \
    current_setting('timezone'), (SELECT concat_ws(' ', CASE WHEN ssl THEN 'tls' ELSE 'clear' END, \
    version, client_dn) FROM pg_stat_ssl WHERE pid = pg_backend_pid()))";

pub type Variables<'a> = &'a [(&'a str, &'a str)];

fn run(command: &mut Command, home: &Path, variables: Variables<'_>) -> Result<String, String> {
    try_run(command.env_clear().env("HOME", home).envs(variables.iter().copied()))
}

/// Who and where the pool logs in as, or its error.
pub fn ours(text: &str, home: &Path, variables: Variables<'_>) -> Result<String, String> {
    let printed = run(
        rerun("support::oracle::sign_on").env_clear(),
        home,
        &[variables, &[("CONNECTION_STRING", text)]].concat(),
    )?;
    let between = |mark: &str| printed.split(mark).nth(1).map(String::from);
    between("<ok>").ok_or_else(|| between("<error>").expect("one or the other"))
}

pub fn psql(text: &str, home: &Path, variables: Variables<'_>) -> Result<String, String> {
    run(Command::new(program("psql")).args(["-XAtw", "-c", WHO, "-d", text]), home, variables)
}

/// Asserts that both succeed alike, with `expected` in the answer; or both fail, ours with it in the error.
#[track_caller]
pub fn assert_agrees(text: &str, home: &Path, variables: Variables<'_>, expected: Result<&str, &str>) {
    let (ours, psql) = (ours(text, home, variables), psql(text, home, variables));
    let agrees = match (&ours, &psql, expected) {
        (Ok(ours), Ok(psql), Ok(words)) => ours == psql && ours.contains(words),
        (Err(ours), Err(_), Err(words)) => ours.contains(words),
        _ => false,
    };
    assert!(
        agrees,
        "{text:?} with {variables:?}\nexpected {expected:?}\n    ours {ours:?}\n    psql {psql:?}"
    );
}

/// The child's side. Run as a test itself, it checks that a nonsense string is refused.
#[tokio::test]
async fn sign_on() {
    let Ok(text) = std::env::var("CONNECTION_STRING") else {
        return assert!(PgPool::connect("no such=thing").await.is_err());
    };
    match async { PgPool::connect(&text).await?.query_one_scalar::<String, _>(WHO, &[]).await }.await {
        Ok(who) => println!("<ok>{who}<ok>"),
        Err(error) => println!("<error>{error}<error>"),
    }
}
