//! The rows of the catalog as Rust values.

mod content;
mod directory;
mod issuers;

pub use self::content::*;
pub use self::directory::*;
pub use self::issuers::*;
use super::{expiry, lapses};
use crate::error;
use crate::model::Id;
use crate::model::keyword::Keyword;
use crate::model::writer::Writer;
use crate::pg::heap::Row;

fn id(row: &Row, column: &'static str) -> Id {
    row.bigint(column).unwrap_or_else(|| error::damaged_catalog("an id is NULL"))
}

fn optional_word<K: Keyword>(row: &Row, column: &'static str) -> Option<K> {
    row.bytes(column)
        .map(|word| K::exact(word).unwrap_or_else(|| error::damaged_catalog("a keyword is unknown")))
}

fn word<K: Keyword>(row: &Row, column: &'static str) -> K {
    optional_word(row, column).unwrap_or_else(|| error::damaged_catalog("a keyword is NULL"))
}

/// A dormant row needs no test: what it names is pruned, and so matches nobody.
fn is_in_force(row: &Row) -> bool {
    expiry::is_in_force(row.timestamp("expires_at"))
}

fn writer(row: &Row) -> Writer {
    Writer(row.integer("writer").unwrap_or_default())
}

/// Whether one of the rules that lapse with a source still has a writer that grants. `place` counts them as the column
/// `grantors` does.
fn is_granted(row: &Row, place: usize) -> bool {
    let Some(grantors) = row.optional_bigints("grantors") else { return lapses::grants(writer(row)) };
    let writers = grantors.split(|writer| *writer < 0).nth(place).unwrap_or_default();
    writers.iter().any(|writer| lapses::grants(Writer(*writer as i32)))
}
