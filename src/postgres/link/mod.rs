//! From a target to a signed-on connection.
//!
//! The socket and TLS are set up here, and not by the driver. That gives each host its own
//! deadline, every `sslmode`, and a cancel request that is known to have landed.

mod authenticate;
mod backend;
mod connect;
mod event;
mod route;
#[cfg(feature = "tls")]
mod tls;
mod transport;
#[cfg(feature = "tls")]
mod verify;

pub(super) use connect::connect;
pub use event::Event;
pub(super) use route::Link;
pub(super) use transport::validate;
