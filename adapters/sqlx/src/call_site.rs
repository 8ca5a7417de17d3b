//! Finding the application's line when a statement fails, as sqlx's traits do not pass their caller on.

use std::backtrace::Backtrace;
use std::path::absolute;

const OWN_SOURCES: [&str; 2] = [concat!(env!("CARGO_MANIFEST_DIR"), "/src"), scopepool::rules::SOURCES];
/// Parts of the paths of the standard library and of dependencies.
const LIBRARIES: [&str; 4] = ["/rustc/", "/rustlib/", "/registry/src/", "/git/checkouts/"];

/// The innermost caller outside the libraries. It is slow, and `None` without debug information.
pub(crate) fn of_current_poll() -> Option<String> {
    let trace = Backtrace::force_capture().to_string();
    let is_applications = |place: &&str| {
        let is_own = absolute(place).is_ok_and(|path| OWN_SOURCES.iter().any(|own| path.starts_with(own)));
        !is_own && !LIBRARIES.iter().any(|part| place.replace('\\', "/").contains(part))
    };
    trace.lines().filter_map(|line| line.trim().strip_prefix("at ")).find(is_applications).map(String::from)
}
