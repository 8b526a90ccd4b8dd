//! The access model. Plain Rust: nothing here knows of PostgreSQL, so `cargo test` covers it.
#![forbid(unsafe_code)]

pub mod acl;
pub mod alias;
pub mod check_spec;
pub mod clearance;
pub mod decide;
pub mod features;
pub mod id;
pub mod json;
pub mod keyword;
pub mod manifest;
pub mod nesting;
pub mod permissions;
pub mod request;
pub mod roles;
pub mod row;
pub mod sharing;
pub mod user;
pub mod writer;

pub use id::MAX_ID_BYTES;

#[cfg(test)]
mod tests;

/// The catalog's number for a tenant, a directory entry or a resource.
pub type Id = i64;

/// The tenant `default`, which needs no row in the catalog.
pub const DEFAULT_TENANT: Id = 0;

/// The principal `tenant`: every member of the resource's tenant.
pub const WHOLE_TENANT: Id = 0;

/// How deep collections and units nest.
pub const MAX_DEPTH: usize = 256;
