pub mod commits;
pub mod connections;
pub mod contexts;
pub mod services;
