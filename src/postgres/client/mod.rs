//! What the application calls: the statement methods, and the values that they return.

mod borrowed;
mod caller;
mod connection;
mod copy_in;
mod cursor;
#[cfg(feature = "adapter")]
pub(crate) mod for_adapters;
mod listen;
mod methods;
mod operation;
mod queue;
mod raw;
mod run;
mod slow_path;
mod statement;
mod streams;

pub use connection::Connection;
pub use copy_in::CopyInSink;
pub use cursor::Cursor;
pub use listen::Listener;
pub use raw::RawClient;
pub use statement::{Statement, ToStatement};
pub use streams::{CopyOutStream, RowStream, SimpleQueryStream};
