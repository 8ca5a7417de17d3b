//! Where connections go, from a connection string, the environment and libpq's files.

mod connector;
mod meaning;
mod target;

pub(super) use connector::{Connector, Transport, is_broken_link};
#[cfg(feature = "tls")]
pub(super) use target::Roots;
pub(super) use target::{Address, Host, Target, Tls};

use crate::Error;
use crate::rules::conninfo::{Flavor, Keywords, parse};

impl Target {
    pub fn from_text(text: &str) -> Result<Self, Error> {
        meaning::target(&Keywords::gather(parse(text, Flavor::Libpq)?)?)
    }
}
