//! The native functions that sql/native.sql declares. The management functions in sql/ are built on them.

mod act_as;
mod bindings;
mod citus;
mod convert;
mod explain;
mod gateway;
mod ids;
mod issuers;
mod listings;
mod manifest;
mod premises;
mod protected_rows;
mod questions;
mod update;
mod upkeep;
mod vector_index;
mod vocabulary;
