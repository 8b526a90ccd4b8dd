//! chunk_clearance keeps RAG chunks from people who may not read them. docs/architecture.md is the map.

mod api;
mod catalog;
mod citus;
mod codes;
mod convert;
mod enforce;
mod error;
mod identity;
mod maintenance;
mod model;
mod pg;
mod planner;
mod protect;
mod settings;
mod timescale;
mod token;

pgrx::pg_module_magic!();

include!(concat!(env!("OUT_DIR"), "/install_script.rs"));

/// Runs when a connection first needs the library, at the latest while it plans a query on a protected table.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::citus::detect();
    settings::install();
    pg::extension::install_hook();
    pg::function::install_hook();
    identity::install_hooks();
    protect::reads::install_hook();
    maintenance::install_hooks();
    enforce::install_hooks();
    planner::install_hooks();
    citus::install_hooks();
    timescale::install_hooks();
    pg::sizes::install_hook();
    pg::hooks::on_log(identity::holds_secret);
}
