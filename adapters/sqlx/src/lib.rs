//! scopepool for sqlx.

mod backend;
mod errors;
mod executor;
mod manager;
mod pool;
mod session;

pub use backend::Backend;
pub use errors::pool_error;
pub use manager::Sqlx;
pub use session::Connection;
pub use pool::{Handle, Pool};
