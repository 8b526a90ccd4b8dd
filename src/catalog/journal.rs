//! Which resources and entities recent transactions changed, so that a cache can be refreshed and need not be thrown away.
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

/// A transaction that changes more things than this is cheaper to catch up with from scratch.
const MOST_NOTED: usize = 16;

#[derive(Default)]
struct Noted {
    subjects: Vec<(Topic, Id)>,
    new_runs: Vec<Topic>,
}

thread_local! {
    static NOTED: RefCell<Noted> = RefCell::default();
}

/// What was noted may have been rolled back, or belongs to a transaction that has ended.
pub fn forget() {
    NOTED.take();
}

/// Whether this transaction has started a new run, after which it need note nothing more.
pub fn has_given_up(topic: Topic) -> bool {
    NOTED.with_borrow(|noted| noted.new_runs.contains(&topic))
}

/// Notes that a resource, or an entity or its memberships, is about to change. `None` cannot be refreshed.
pub fn note(topic: Topic, subject: Option<Id>) {
    const NOTE: &str = "
        WITH counted AS (UPDATE cc.generation SET changes = changes + 1 WHERE slot = $1 RETURNING slot, changes)
        INSERT INTO cc.journal SELECT slot, changes % $2, $3 FROM counted
        ON CONFLICT (slot, position) DO UPDATE SET resource = excluded.resource";
    const START_RUN: &str = "UPDATE cc.generation SET run = gen_random_uuid() WHERE slot = $1";
    if has_given_up(topic)
        || subject.is_some_and(|id| NOTED.with_borrow(|noted| noted.subjects.contains(&(topic, id))))
    {
        return;
    }
    let Some(slot) = generation::advance(topic) else { crate::error::internal("a writer has no slot") };
    let slot = Argument::Uuid(slot.id);
    let so_far = NOTED.with_borrow(|noted| noted.subjects.iter().filter(|(of, _)| *of == topic).count());
    // A subscriber may be sent the publisher's rings, and must not write in them.
    match subject.filter(|_| !transaction::is_replica() && so_far < MOST_NOTED) {
        Some(id) => {
            generation::write(NOTE, &[slot, Argument::Bigint(RING), Argument::Bigint(id)]);
            NOTED.with_borrow_mut(|noted| noted.subjects.push((topic, id)));
        }
        None => {
            generation::write(START_RUN, &[slot]);
            NOTED.with_borrow_mut(|noted| noted.new_runs.push(topic));
        }
    }
}

/// Everything that differs between an earlier state and the active snapshot's, if the journal knows.
pub fn changed(earlier: &State, now: &State) -> Option<Vec<Id>> {
    let find = |state: &State, id| state.slots.iter().find(|slot| slot.id == id).copied();
    if !earlier.is_settled()
        || !now.is_settled()
        || earlier.slots.iter().any(|slot| find(now, slot.id).is_none())
    {
        return None;
    }
    let mut subjects = Vec::new();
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
            subjects.push(records::journal_entry(slot.id, change % RING)?);
        }
    }
    subjects.sort_unstable();
    subjects.dedup();
    Some(subjects)
}
