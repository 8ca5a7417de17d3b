//! scopepool for sqlx.

mod backend;
mod errors;

pub use backend::Backend;
pub use errors::pool_error;
