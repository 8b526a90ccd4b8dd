//! Changes of permissions on their way to the workers. sql/citus/shipments.sql packs and applies them.
//!
//! A transaction sends its changes before it commits, so Citus commits them everywhere or nowhere. Each shipment raises
//! the version in some row of `cc.shipment`, a slot, that nobody else has locked. A worker that has those versions has
//! those changes.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::Oid;

use super::envelope::{self, Subject};
use super::{ticket, with_extensions_rights};
use crate::pg::heap::Table;
use crate::pg::spi::{self, Argument};
use crate::pg::{self, citus, role, snapshot};

/// Slots, each with its version, in order.
pub type Versions = Vec<(i64, i64)>;

thread_local! {
    /// The role over whose connections this transaction has sent changes. Only those see them until it commits.
    static CARRIER: Cell<Option<Oid>> = const { Cell::new(None) };
    /// Versions that need not be waited for again.
    static LANDED: RefCell<Versions> = const { RefCell::new(Vec::new()) };
}

pub fn forget() {
    CARRIER.take();
}

/// The versions that the active snapshot sees, and the slot that this transaction holds.
fn read(table: &Table) -> (Versions, Option<i64>) {
    let mut own = None;
    let mut versions = table.all(None, &[], |row| {
        let slot = row.bigint("slot").unwrap_or_default();
        own = own.or(row.is_ours().then_some(slot));
        (slot, row.bigint("version").unwrap_or_default())
    });
    versions.sort_unstable();
    (versions, own)
}

/// The same, once the workers have committed those versions too. Citus commits there after the coordinator's commit
/// is visible, and before its locks are released.
fn landed() -> (Versions, Option<i64>) {
    let table = Table::private(c"shipment");
    let (versions, own) = read(&table);
    let others: Versions = versions.iter().copied().filter(|(slot, _)| Some(*slot) != own).collect();
    let known = LANDED.take();
    for (slot, version) in others.iter().filter(|version| !known.contains(version)) {
        citus::wait_for_version(table.oid(), *slot, *version);
    }
    LANDED.set(others);
    (versions, own)
}

/// The versions that a worker needs for the statement that is about to run.
pub fn required() -> Versions {
    let (versions, own) = landed();
    if own.is_some() {
        keep_to_one_connection();
    }
    versions
}

/// Only one of the connections to a worker sees this transaction's changes, and a shard stays with the first to use it.
pub fn keep_to_one_connection() {
    citus::set_local(c"citus.multi_shard_modify_mode", "sequential");
}

pub fn has_arrived(required: &Versions) -> bool {
    let (here, _) = read(&Table::private(c"shipment"));
    required.iter().all(|(slot, version)| here.iter().any(|here| here.0 == *slot && here.1 >= *version))
}

/// On a worker: the changes in a shipment.
pub fn open(sealed: &str) -> Option<String> {
    let (origin, packed) = envelope::open(Subject::Shipment, sealed)?;
    // Anyone can insert into the inbox, so it takes the transaction's ticket to spare the question.
    ticket::admit();
    origin.admit(false);
    origin.require_open();
    Some(packed)
}

/// Sends what this transaction has changed and not yet sent. Returns whether there was any.
pub fn send(before_sending: impl FnOnce()) -> bool {
    snapshot::transaction_has_written()
        && snapshot::with_latest(|| {
            if !pg::statement::has_rows(Table::private(c"outbox").oid()) {
                return false;
            }
            let own = read(&Table::private(c"shipment")).1.unwrap_or_default();
            with_extensions_rights("SELECT cc.take_slot($1)", &[Argument::Bigint(own)]);
            // A change may build on any that has committed, so those must be on the workers first.
            let (versions, own) = snapshot::with_latest(landed);
            let own = versions.iter().find(|(slot, _)| Some(*slot) == own);
            let (slot, version) = *own.unwrap_or_else(|| crate::error::internal("a shipment has no slot"));
            citus::lock_version(Table::private(c"shipment").oid(), slot, version);
            let versions = serde_json::to_string(&versions).unwrap_or_default();
            let arguments = [Argument::Bigint(slot), Argument::Text(&versions)];
            let packed =
                with_extensions_rights("SELECT cc.pack_changes($1, $2)", &arguments).unwrap_or_default();
            let sealed = envelope::seal(Subject::Shipment, &packed);
            before_sending();
            let carrier = CARRIER.get().unwrap_or_else(role::current);
            CARRIER.set(Some(carrier));
            role::run_as(carrier, 0, || {
                spi::run("INSERT INTO cc_citus.inbox VALUES ($1)", &[Argument::Text(&sealed)], false, |_| {
                    Some(())
                })
            });
            true
        })
}
