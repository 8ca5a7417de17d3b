//! Tests of what only one library has, such as sqlx's loans and Diesel's traits.

mod after_a_loan;
mod diesel;
mod pool_methods;
mod sea_orm;
mod sea_orm_loans;
mod sqlite_writers;
mod sqlx;
mod sqlx_commits;
mod sqlx_connections;
mod sqlx_lending;
mod sqlx_outliving;
mod sqlx_patterns;
mod sqlx_urls;
