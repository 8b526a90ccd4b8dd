//! What sql/citus/ asks of the library.

use std::net::SocketAddr;

use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use crate::citus::{coordinator, shipment, sockets};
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
    shipment::open(sealed).unwrap_or_else(|| error::bad_shipment())
}

#[pg_extern(sql = false)]
fn has_connection(process: i64, near: &str, near_port: i32, far: &str, far_port: i32) -> bool {
    let end = |address: &str, port: i32| Some(SocketAddr::new(address.parse().ok()?, port.try_into().ok()?));
    let found = || {
        Some(sockets::has_connection(process.try_into().ok()?, end(near, near_port)?, end(far, far_port)?))
    };
    found() == Some(true)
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
