//! Nearest-neighbour search that returns all the rows asked for.
//!
//! An approximate index finds the nearest rows of the whole table, and a policy then hides most of them. So each
//! such index scan is wrapped in a node that also holds an exact search, and chooses between them as it runs. The node
//! is also the only way into a `cc_nearest` index, which ranks only the visible rows.

mod coded;
mod found;
mod path;
mod round;
mod search;
mod sieve;
mod strategy;

pub(super) use path::Search;

pub fn register() {
    crate::pg::ranked_scan::register(c"Nearest Permitted", search::begin);
}
