//! Everything that the project's other crates use beyond the public API.
//!
//! They require one exact version of this crate, so anything here can change in any release.

#[cfg(feature = "macros")]
pub mod attribute;

#[cfg(feature = "adapter")]
pub use for_adapters::*;

pub use crate::coordinator::sql_log::Log;
pub use crate::manager::internals::{Internals, WriterPass};
pub use crate::manager::sql_log::{Receipt, SqlLog};

#[cfg(feature = "adapter")]
mod for_adapters {
    pub use crate::adapter::borrower::Borrower;
    pub use crate::adapter::exclusive::start_now;
    pub use crate::context::{ContextExt, read_write};
    pub use crate::handle::Watch;
    pub use crate::handle::for_adapters::{HandleExt, PoolExt};
    pub use crate::sql::Sql;

    /// The native manager's side of the Diesel adapter.
    #[cfg(feature = "postgres")]
    pub mod postgres {
        pub use crate::postgres::client::for_adapters::*;
    }

    /// Diesel's test transaction.
    #[cfg(feature = "testing")]
    pub mod test_transaction {
        pub use crate::testing::test_transaction::*;
    }

    /// The rules that every manager shares.
    pub mod rules {
        pub use crate::rules::*;
    }
}
