mod diesel;
mod sea_orm;
mod sqlx;
mod sqlx_begun_ahead;
mod sqlx_lending;
