//! The lake: Delta tables in a folder or on S3.
//!
//! Rows and the position that they reach are committed together, and a commit is made only on the version whose
//! `txn` was read. So a checkpoint can be delivered any number of times, and is in each table once.

pub mod actions;
pub mod audit;
mod config;
pub mod files;
mod head;
mod local;
mod log;
mod presence;
pub mod read;
pub mod rewrite;
mod store;
mod table;
pub mod txn;
pub mod upkeep;
mod writer;

pub use config::LakeConfig;
pub use store::Lake;
pub use writer::{LakeWriter, RaiseAlert};
