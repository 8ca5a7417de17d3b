//! What the pool knows of one connection, of its resource, and of those who hold it.

pub(super) mod entry;
pub(super) mod owner;
pub(super) mod resource;
