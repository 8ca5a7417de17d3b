mod after_a_loan;
mod diesel;
mod pool_methods;
mod sea_orm;
mod sqlx;
mod sqlx_lending;
