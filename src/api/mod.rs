//! The native functions that sql/native.sql declares. The management functions in sql/ are built on them.

mod act_as;
mod answers;
mod bindings;
mod explain;
mod gateway;
mod keywords;
mod manifest;
mod upkeep;
