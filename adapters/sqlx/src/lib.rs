//! scopepool for sqlx.

mod backend;
mod errors;
mod manager;
mod session;

pub use backend::Backend;
pub use errors::pool_error;
pub use manager::Sqlx;
pub use session::Connection;
