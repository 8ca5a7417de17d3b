//! From a target to a signed-on connection.
//!
//! The socket and TLS are set up here, and not by the driver. That gives each host its own
//! deadline, every `sslmode`, and a cancel request that is known to have landed.

mod backend;
mod dial;
mod event;
mod route;
mod sign_on;
#[cfg(feature = "tls")]
mod tls;
mod transport;
#[cfg(feature = "tls")]
mod verify;

pub(super) use dial::dial;
pub use event::Event;
pub(super) use route::Link;
pub(super) use transport::validate;
