//! The event that a trigger is called for.

use std::ffi::CStr;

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

    /// Whether a trigger that should have changed the row before this one has yet to. The server keeps them in the order
    /// of their names by an index, and so not with `ignore_system_indexes`.
    pub fn is_too_early(self) -> bool {
        let kind = match self.change() {
            Some(Change::Insert) if self.is_before() => pg_sys::TRIGGER_TYPE_INSERT,
            Some(Change::Update) if self.is_before() => pg_sys::TRIGGER_TYPE_UPDATE,
            _ => return false,
        };
        let kind = (kind | pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_ROW) as i16;
        // SAFETY: the relation is open, and has that many triggers, each with a name.
        unsafe {
            let (own, all) = (&*self.0.tg_trigger, (*self.0.tg_relation).trigdesc.as_ref());
            let all = all
                .filter(|_| pg_sys::IgnoreSystemIndexes)
                .map(|all| std::slice::from_raw_parts(all.triggers, all.numtriggers as usize));
            let mut later = all.unwrap_or_default().iter().skip_while(|other| other.tgoid != own.tgoid);
            later.any(|other| {
                let name = CStr::from_ptr(other.tgname);
                other.tgtype & kind == kind
                    && name < CStr::from_ptr(own.tgname)
                    && !name.to_bytes().starts_with(b"~cc_")
            })
        }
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
