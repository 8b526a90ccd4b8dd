//! What one reader may read in one tenant, by name, so that a scan need not look up the rows that it meets.
//!
//! Listing a document costs far less than looking one up, but a short statement would not use most of the list.
//! So lookups pay for it: once there have been many, each earns as much work on the list as it took itself.

use std::cell::{Cell, RefCell};
use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use super::authorizer::{Authorizer, Judged};
use super::key::{Key, KeyMap};
use super::memory::{self, Part};
use super::readable::{self, Found, Walk};
use crate::model::permissions::Permissions;
use crate::pg::heap;

/// The list is started once the lookups have cost as much as listing one resource in this many.
const STARTING_SHARE: u64 = 8;

pub struct Listing {
    verb: Permissions,
    documents: bool,
    names: RefCell<Names>,
    state: Cell<State>,
    walk: Cell<Option<Box<Walk>>>,
    /// What lookups have earned, less what the walk has spent.
    credit: Cell<i64>,
    /// What one statement must have spent for the walk's next step to be tried.
    needed: Cell<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Growing,
    Complete,
    /// What it holds is right, and the rest is looked up.
    Full,
}

#[derive(Default)]
struct Names {
    /// Collections, and then documents.
    by_kind: [KeyMap<NonZeroU32>; 2],
    /// Most documents of a collection are judged alike, and share one of these.
    judgements: Vec<Judged>,
    numbers: FxHashMap<Judged, NonZeroU32>,
    part: Part<2>,
}

impl Names {
    fn add(&mut self, found: Found<'_>) -> bool {
        let Self { by_kind: [collections, documents], judgements, numbers, part } = self;
        part.fill(|| {
            let number = *numbers.entry(found.judged).or_insert_with(|| {
                memory::reserve(judgements, 1);
                judgements.push(found.judged);
                NonZeroU32::MIN.saturating_add(judgements.len() as u32 - 1)
            });
            if found.is_document { documents } else { collections }.insert(Key::from_text(found.name), number)
        })
    }
}

impl Listing {
    /// Of the collections, and the documents if asked, on which `verb` passes every gate but the capability gate.
    pub fn new(verb: Permissions, documents: bool) -> Self {
        Self {
            verb,
            documents,
            names: RefCell::default(),
            state: Cell::new(State::Growing),
            walk: Cell::new(None),
            credit: Cell::new(0),
            needed: Cell::new(0),
        }
    }

    #[inline(always)]
    pub fn get(&self, is_document: bool, key: Key<'_>) -> Option<Judged> {
        let names = self.names.borrow();
        let number = names.by_kind.get(usize::from(is_document))?.get(key)?;
        names.judgements.get(number.get() as usize - 1).copied()
    }

    /// Whether a name that it lacks is not readable.
    #[inline(always)]
    pub fn is_complete(&self) -> bool {
        self.state.get() == State::Complete
    }

    fn add(&self, found: Found<'_>) {
        if self.state.get() == State::Growing && !self.names.borrow_mut().add(found) {
            self.state.set(State::Full);
        }
    }

    fn finish(&self) {
        if self.state.get() == State::Growing {
            self.state.set(State::Complete);
        }
        self.walk.take();
    }

    /// Visits everything that belongs on the list, and lists it too.
    pub fn each(&self, authorizer: &Authorizer, mut visit: impl FnMut(Found<'_>)) {
        readable::each(authorizer, self.verb, self.documents, |found| {
            self.add(found);
            visit(found);
        });
        self.finish();
    }

    /// Does the work that a lookup of this cost has earned.
    pub fn grow(&self, authorizer: &Authorizer, earned: u64) {
        let Some(spent) = authorizer.spent_by_long_statement().filter(|_| self.state.get() == State::Growing)
        else {
            return;
        };
        self.credit.set(self.credit.get() + earned as i64);
        let surplus = || self.credit.get() - (authorizer.content.size() / STARTING_SHARE) as i64;
        if surplus() <= 0 || spent < self.needed.get() {
            return;
        }
        // An error drops the walk, and the next one starts from the top.
        let mut walk =
            self.walk.take().unwrap_or_else(|| Walk::new(authorizer, self.verb, self.documents).into());
        while surplus() > 0 && spent >= self.needed.get() && !walk.is_done() {
            let before = heap::effort();
            let has_advanced = walk.step(authorizer, spent, &mut |found| self.add(found));
            self.needed.set(if has_advanced { 0 } else { spent * 2 });
            self.credit.set(self.credit.get() - (heap::effort() - before) as i64);
        }
        if walk.is_done() || self.state.get() == State::Full {
            self.finish()
        } else {
            self.walk.set(Some(walk))
        }
    }
}
