//! From a target to a signed-on driver connection.
//!
//! The socket and TLS are set up here, and the driver gets the finished stream. That gives each
//! host its own deadline, every `sslmode`, a cancel request that is known to have landed, and a
//! view of the replies, from which [`Wire`] reads the transaction status that the driver hides.

mod dial;
mod route;
#[cfg(feature = "tls")]
mod tls;
mod transport;
mod unnamed;
#[cfg(feature = "tls")]
mod verify;
mod wire;

pub(super) use dial::dial;
pub(super) use route::Link;
pub(super) use transport::{Connector, validate};
pub(super) use wire::{Status, Wire};
