//! Converts our error to each query library's, so that a transaction's body can return that library's `Result`.
//!
//! The adapters cannot have these conversions, as neither type is theirs.

#[cfg(feature = "with-diesel-2")]
mod diesel;
#[cfg(feature = "with-sea-orm-2")]
mod sea_orm;
#[cfg(feature = "with-sqlx-0_9")]
mod sqlx;
