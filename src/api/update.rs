//! What the upgrade scripts call. The steps that they share are in the library, so that no script repeats them.

use pgrx::prelude::*;

use crate::error;
use crate::pg::extension;

/// Creates the schema `cc_update`.
#[pg_extern(sql = false)]
fn begin_update() {
    run(include_str!("../../sql/update.sql"));
}

#[pg_extern(sql = false)]
fn outside_extension(statement: &str) {
    extension::require_current();
    extension::outside_script(|| run(statement));
}

fn run(statements: &str) {
    Spi::run(statements).unwrap_or_else(|problem| error::internal(&problem.to_string()));
}
