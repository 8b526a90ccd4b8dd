//! The event that a trigger is called for.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::call::{Call, Returned};
use super::nodes;
use super::tuple::Tuple;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Insert,
    Update,
    Delete,
}

#[derive(Clone, Copy)]
pub struct Trigger<'a>(&'a pg_sys::TriggerData);

impl<'a, S> Call<'a, S> {
    /// `None` unless the function was called as a trigger.
    pub fn trigger(self) -> Option<Trigger<'a>> {
        // SAFETY: a call's context is NULL or a node that outlives it.
        unsafe { nodes::cast((*self.raw()).context, NodeTag::T_TriggerData).map(|event| Trigger(&*event)) }
    }
}

impl<'a> Trigger<'a> {
    pub fn table(self) -> Oid {
        // SAFETY: the relation is open while its triggers run.
        unsafe { (*self.0.tg_relation).rd_id }
    }

    pub fn is_before(self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_BEFORE
    }

    /// What is done to the row. `None` for a statement's trigger.
    pub fn change(self) -> Option<Change> {
        match self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            _ if self.0.tg_event & pg_sys::TRIGGER_EVENT_ROW == 0 => None,
            pg_sys::TRIGGER_EVENT_INSERT => Some(Change::Insert),
            pg_sys::TRIGGER_EVENT_UPDATE => Some(Change::Update),
            pg_sys::TRIGGER_EVENT_DELETE => Some(Change::Delete),
            _ => None,
        }
    }

    fn tuple(self, slot: *mut pg_sys::TupleTableSlot) -> Option<Tuple<'a>> {
        // SAFETY: a trigger's slots are NULL, or hold rows of its table for as long as it runs.
        (!slot.is_null()).then(|| unsafe { Tuple::new(self.table(), slot) })
    }

    /// The row that is inserted or deleted, or an updated row as it was.
    pub fn row(self) -> Option<Tuple<'a>> {
        self.change().and_then(|_| self.tuple(self.0.tg_trigslot))
    }

    /// An updated row as it will be.
    pub fn updated_row(self) -> Option<Tuple<'a>> {
        self.tuple(self.0.tg_newslot).filter(|_| self.change() == Some(Change::Update))
    }

    /// What to return to let the change go ahead.
    pub fn proceed(self) -> Returned<'a> {
        Returned::new(
            if self.0.tg_newtuple.is_null() { self.0.tg_trigtuple } else { self.0.tg_newtuple }.into(),
        )
    }
}
