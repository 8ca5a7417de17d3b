//! Opens an authenticated connection to a target.
//!
//! The socket and TLS are set up here, and not by the driver. That gives each host its own deadline, supports every
//! `sslmode`, and shows when a cancel request has been delivered.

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
