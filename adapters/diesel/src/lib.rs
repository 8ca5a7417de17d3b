#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod handle;
mod pool;
mod query;
mod read_ahead;
mod row;
mod transactions;

pub use handle::PgHandle;
pub use pool::PgPool;
