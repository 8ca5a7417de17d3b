mod after_a_loan;
mod diesel;
mod pool_methods;
mod sea_orm;
mod sqlite_writers;
mod sqlx;
mod sqlx_lending;
mod sqlx_urls;
