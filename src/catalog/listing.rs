//! What one reader may read in one tenant, by name, so that a scan need not look up the rows that it meets.
//!
//! Listing a document costs far less than looking one up, but a short statement would not use most of the list.
//! So lookups pay for it: once there have been many, each earns as much work on the list as it took itself.
//! A filter comes first. It is far quicker to make, and spares the lookup of most documents that are refused.

use std::cell::{Cell, OnceCell, RefCell};
use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use super::authorizer::{Authorizer, Judged};
use super::key::{Key, KeyMap};
use super::memory::{self, Part};
use super::name_filter::NameFilter;
use super::readable::{self, Found, PacedWalk, Visitor};
use crate::model::permissions::Permissions;
use crate::model::row::Named;

/// The list is started once the lookups have cost as much as listing one resource in this many.
const STARTING_SHARE: u64 = 8;

/// A refusal earns this many times its own cost in work on the filter.
const FILTER_PACE: u64 = 4;

pub struct Listing {
    verb: Permissions,
    documents: bool,
    names: RefCell<Names>,
    state: Cell<State>,
    walk: PacedWalk,
    filter: OnceCell<NameFilter>,
    /// For the filter, while it is being made.
    hashes: RefCell<Option<Vec<u32>>>,
    quick_walk: PacedWalk,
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
    part: Part,
}

impl Names {
    fn add(&mut self, found: Found<'_>) -> bool {
        let Self { by_kind: [collections, documents], judgements, numbers, part } = self;
        part.fill(2, || {
            let newest = |judgements: &[Judged]| NonZeroU32::MIN.saturating_add(judgements.len() as u32 - 1);
            let number = if judgements.last() == Some(&found.judged) {
                newest(judgements)
            } else {
                *numbers.entry(found.judged).or_insert_with(|| {
                    memory::reserve(judgements, 1);
                    judgements.push(found.judged);
                    newest(judgements)
                })
            };
            if found.is_document { documents } else { collections }.insert(Key::from_text(found.name), number)
        })
    }
}

/// The hashes of every document that may have the verb. It gives up if they take too much room.
struct Hashes<'a>(&'a mut Option<Vec<u32>>);

impl Visitor for Hashes<'_> {
    const TAKES_HASHES: bool = true;

    fn found(&mut self, found: Found<'_>) {
        if found.is_document {
            self.hashes(&[Key::from_text(found.name).short_hash()]);
        }
    }

    fn hashes(&mut self, of_documents: &[u32]) {
        self.0.take_if(|hashes| {
            hashes.extend_from_slice(of_documents);
            hashes.capacity() * size_of::<u32>() > memory::small_size()
        });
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
            walk: PacedWalk::default(),
            filter: OnceCell::new(),
            hashes: RefCell::new(documents.then(Vec::new)),
            quick_walk: PacedWalk::default(),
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

    /// True only if no document of this name has the verb.
    #[inline]
    pub fn rules_out(&self, document: Key<'_>) -> bool {
        self.filter.get().is_some_and(|filter| !filter.may_hold(document))
    }

    pub fn has_verb(&self, found: Named<Judged>) -> bool {
        found.known().is_some_and(|judged| judged.verdict.contains(self.verb))
    }

    fn add(&self, authorizer: &Authorizer, found: Found<'_>) {
        if self.state.get() != State::Growing {
            return;
        }
        let mut names = self.names.borrow_mut();
        let fits = names.add(found) || {
            // The list serves this scan better than the documents of earlier statements do.
            authorizer.content.forget_documents();
            names.add(found)
        };
        if !fits {
            self.state.set(State::Full);
        }
    }

    fn finish(&self) {
        if self.state.get() == State::Growing {
            self.state.set(State::Complete);
        }
        self.walk.abandon();
        self.quick_walk.abandon();
        self.hashes.take();
    }

    /// Visits everything that belongs on the list, and lists it too.
    pub fn each(&self, authorizer: &Authorizer, mut visit: impl FnMut(Found<'_>)) {
        readable::each(authorizer, self.verb, self.documents, |found| {
            self.add(authorizer, found);
            visit(found);
        });
        self.finish();
    }

    /// Does the work that a lookup has earned. The filter is only worth making for a reader who is refused.
    pub fn grow(&self, authorizer: &Authorizer, cost: u64, was_refused_document: bool) {
        let wanted = (self.verb, self.documents);
        if was_refused_document && self.hashes.borrow().is_some() {
            let hashes = &mut *self.hashes.borrow_mut();
            if self.quick_walk.advance(authorizer, wanted, (FILTER_PACE * cost, 0), &mut Hashes(hashes)) {
                hashes.take().map(|hashes| self.filter.set(NameFilter::of(&hashes)));
            }
        }
        if self.state.get() == State::Growing {
            let (reserve, mut add) =
                (authorizer.content.size() / STARTING_SHARE, |found: Found<'_>| self.add(authorizer, found));
            if self.walk.advance(authorizer, wanted, (cost, reserve), &mut add)
                || self.state.get() == State::Full
            {
                self.finish();
            }
        }
    }
}
