//! Reading a connection string, with the environment and the files that complete it.

pub mod files;
mod keywords;
mod names;
mod syntax;

pub use keywords::{Keywords, SslMode, variable};
pub use syntax::{Pairs, parse};
