//! Which resources recent transactions changed, so that a cache can be refreshed and need not be thrown away.
//!
//! Each slot of [`super::generation`] has a ring of its last changes in `cc.journal`. A change that is not noted
//! there starts a new run, and no cache is refreshed across runs.

use std::cell::RefCell;

use super::generation::{self, Slot, State, Topic};
use super::records;
use crate::model::Id;
use crate::pg::spi::Argument;
use crate::pg::transaction;

const RING: i64 = 256;

/// A transaction that changes more resources than this is cheaper to catch up with from scratch.
const MOST_NOTED: usize = 16;

#[derive(Default)]
struct Noted {
    resources: Vec<Id>,
    started_run: bool,
}

thread_local! {
    static NOTED: RefCell<Noted> = RefCell::default();
}

/// What was noted may have been rolled back, or belongs to a transaction that has ended.
pub fn forget() {
    NOTED.take();
}

/// Notes that a resource or its ACL is about to change. `None` is a change that cannot be refreshed.
pub fn note(resource: Option<Id>) {
    const NOTE: &str = "
        WITH counted AS (UPDATE cc.generation SET changes = changes + 1 WHERE slot = $1 RETURNING slot, changes)
        INSERT INTO cc.journal SELECT slot, changes % $2, $3 FROM counted
        ON CONFLICT (slot, position) DO UPDATE SET resource = excluded.resource";
    const START_RUN: &str = "UPDATE cc.generation SET run = gen_random_uuid() WHERE slot = $1";
    let is_covered =
        |noted: &Noted| noted.started_run || resource.is_some_and(|id| noted.resources.contains(&id));
    if NOTED.with_borrow(is_covered) {
        return;
    }
    let Some(slot) = generation::advance(Topic::Content) else {
        crate::error::internal("a writer has no slot")
    };
    let slot = Argument::Uuid(slot.id);
    // A subscriber may be sent the publisher's rings, and must not write in them.
    let is_replica = transaction::is_replica();
    match resource.filter(|_| !is_replica && NOTED.with_borrow(|noted| noted.resources.len()) < MOST_NOTED) {
        Some(id) => {
            generation::write(NOTE, &[slot, Argument::Bigint(RING), Argument::Bigint(id)]);
            NOTED.with_borrow_mut(|noted| noted.resources.push(id));
        }
        None => {
            generation::write(START_RUN, &[slot]);
            NOTED.with_borrow_mut(|noted| noted.started_run = true);
        }
    }
}

/// Every resource that differs between an earlier state and the active snapshot's, if the journal knows.
pub fn changed(earlier: &State, now: &State) -> Option<Vec<Id>> {
    let find = |state: &State, id| state.slots.iter().find(|slot| slot.id == id).copied();
    if !earlier.is_settled()
        || !now.is_settled()
        || earlier.slots.iter().any(|slot| find(now, slot.id).is_none())
    {
        return None;
    }
    let mut resources = Vec::new();
    for slot in &now.slots {
        let before = find(earlier, slot.id).unwrap_or(Slot { token: 0, run: None, changes: 0, ..*slot });
        if before == *slot {
            continue;
        }
        if !slot.is_local || before.run != slot.run || !(0..=RING).contains(&(slot.changes - before.changes))
        {
            return None;
        }
        for change in before.changes + 1..=slot.changes {
            resources.push(records::journal_entry(slot.id, change % RING)?);
        }
    }
    resources.sort_unstable();
    resources.dedup();
    Some(resources)
}
