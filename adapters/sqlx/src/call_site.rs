//! Finding the application's line for a query on the pool.
//!
//! sqlx calls an `Executor` from inside its own futures, so `#[track_caller]` cannot reach that line, and the
//! pool sees only this crate's `get`. But the future that awaits the query is on the stack.

use std::backtrace::Backtrace;
use std::path::Path;

use scopepool::{Error, ErrorKind};

/// Parts of the paths to the standard library, and to what Cargo has fetched.
const LIBRARIES: [&str; 4] = ["/rustc/", "/rustlib/src/", "/registry/src/", "/git/checkouts/"];

/// Adds the application's line to a refusal that names `own_file`, if the program has line tables.
/// Reading those is slow, so no other error pays for it.
#[cold]
pub(crate) fn name_caller(error: Error, own_file: &str) -> Error {
    if error.kind() != ErrorKind::Misuse || !error.to_string().contains(own_file) {
        return error;
    }
    match caller(&Backtrace::force_capture().to_string().replace('\\', "/")) {
        Some(site) => error.causing(ErrorKind::Misuse, format_args!("the query at {site} is refused")),
        None => error,
    }
}

/// The innermost place in this task that is neither a library's nor this crate's.
fn caller(backtrace: &str) -> Option<&str> {
    let is_library = |site: &str| LIBRARIES.iter().any(|part| site.contains(part));
    let sites = backtrace.lines().filter_map(|line| line.trim_start().strip_prefix("at "));
    let mut sites = sites.skip_while(|site| !site.contains("/call_site.rs:"));
    let own_folder = Path::new(sites.next()?).parent()?;
    sites
        .take_while(|site| !(site.contains("/tokio") && site.contains("/src/runtime/")))
        .find(|site| !is_library(site) && !Path::new(site).starts_with(own_folder))
}
