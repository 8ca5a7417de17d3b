pub mod commits;
pub mod connections;
pub mod contexts;
pub mod dialects;
pub mod outcomes;
pub mod replicas;
pub mod servers;
pub mod services;
