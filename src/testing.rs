#![doc = include_str!("../docs/testing.md")]

pub use crate::context::sandbox;
