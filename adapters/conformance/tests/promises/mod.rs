pub mod commits;
pub mod connections;
pub mod contexts;
pub mod replicas;
pub mod services;
