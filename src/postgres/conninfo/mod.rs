//! Where connections go, from a connection string, the environment and libpq's files.

mod connector;
pub(super) mod files;
mod keywords;
mod names;
mod syntax;
mod target;

pub(super) use connector::{Connector, Transport, is_broken_link};
#[cfg(feature = "tls")]
pub(super) use target::Roots;
pub(super) use target::{Address, Host, SslMode, Target, Tls, Wanted};

use crate::Error;

impl Target {
    pub fn from_text(text: &str) -> Result<Self, Error> {
        keywords::Keywords::gather(syntax::parse(text)?)?.into_target()
    }
}
