pub mod commits;
pub mod connections;
pub mod contexts;
pub mod outcomes;
pub mod replicas;
pub mod services;
