//! What sql/citus/ asks of the library.

use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use crate::citus::coordinator;
use crate::citus::envelope::{self, Subject};
use crate::error;
use crate::pg::call::{Call, Returned, export};
use crate::pg::citus;

export!(cc_ship, pg_finfo_cc_ship, ship);

/// Both a deferred trigger and a function.
fn ship(_: Call<'_>) -> Returned<'_> {
    coordinator::ship();
    Returned::nothing()
}

#[pg_extern(sql = false)]
fn open_shipment(sealed: &str) -> String {
    let opened =
        envelope::open(Subject::Shipment, sealed).and_then(|message| String::from_utf8(message).ok());
    opened.unwrap_or_else(|| error::bad_shipment())
}

#[pg_extern(sql = false)]
fn is_distributed(relation: Oid) -> bool {
    citus::is_distributed(relation)
}

#[pg_extern(sql = false)]
fn has_citus() -> bool {
    citus::is_loaded()
}

#[pg_extern(sql = false)]
fn is_worker() -> bool {
    citus::is_worker()
}

#[pg_extern(sql = false)]
fn is_relayed() -> bool {
    citus::opened_for().is_some()
}
