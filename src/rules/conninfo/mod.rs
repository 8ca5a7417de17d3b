//! Reading a connection string, with the environment and the files that complete it.
//!
//! No slip of the keyboard may drop a protection or show a password. So an ambiguous string is refused, even if `psql` would take it.

pub mod files;
pub mod hosts;
mod keywords;
mod names;
mod syntax;

pub use keywords::{Keywords, SslMode, variable};
pub use names::Flavor;
pub use syntax::{Pairs, parse};
