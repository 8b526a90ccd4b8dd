//! What one reader may read in one tenant, by name, so that a scan need not look up the rows that it meets.
//!
//! Listing a document costs far less than looking one up, but a short statement would not use most of the list.
//! So lookups pay for it: once there have been many, each earns as much work on the list as it took itself.
//! A filter comes first. It is far quicker to make, and spares the lookup of most documents that are refused.

use std::cell::{Cell, OnceCell, RefCell};
use std::num::NonZeroU32;

use rustc_hash::FxHashMap;

use super::authorizer::{Authorizer, Judged};
use super::children;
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

/// In a large catalog, a lookup earns only one part in this many of its cost for the list at first.
const SLOW_PACE: u64 = 8;

/// That lasts at most until the statement's lookups have cost as much as listing one resource in this many.
const SLOW_SHARE: u64 = 16;

/// There the filter keeps nothing for the next reader, and half of one is useless. So it waits until the statement's
/// lookups have cost one part in this many of listing the reader's documents, and then earns twice this pace.
const FILTER_WAIT: u64 = 8;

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
    /// How many lookups there were before the filter, and how many of those were not refused.
    tally: Cell<(u64, u64)>,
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
    count: usize,
}

impl Names {
    fn add(&mut self, found: Found<'_>) -> bool {
        let Self { by_kind: [collections, documents], judgements, numbers, part, count } = self;
        *count += 1;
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
            tally: Cell::default(),
        }
    }

    pub fn wanted(&self) -> (Permissions, bool) {
        (self.verb, self.documents)
    }

    /// About how many names it has.
    pub fn count(&self) -> usize {
        self.names.borrow().count
    }

    /// Only the names, which can be kept right through changes. The walks and the filter cannot.
    pub fn into_names(self) -> Self {
        let listing = Self { names: self.names, state: self.state, ..Self::new(self.verb, self.documents) };
        if listing.is_complete() {
            listing.finish();
        }
        listing
    }

    /// Takes in a change to a document. False means that the list is now unfit for use.
    pub fn revise(&mut self, name: &[u8], judged: Option<Judged>) -> bool {
        let judged =
            judged.unwrap_or(Judged { verdict: Permissions::empty(), collection: None, filled: false });
        let belongs = judged.verdict.contains(self.verb) || self.get(true, Key::from_text(name)).is_some();
        !(self.documents && belongs) || self.names.get_mut().add(Found { name, is_document: true, judged })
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
        if self.is_complete() {
            self.quick_walk.abandon();
            self.hashes.take();
        }
    }

    /// Visits everything that belongs on the list, and lists it too.
    pub fn each(&self, authorizer: &Authorizer, mut visit: impl FnMut(Found<'_>)) {
        readable::each(authorizer, self.verb, self.documents, |found| {
            self.add(authorizer, found);
            visit(found);
        });
        self.finish();
    }

    /// Counts a lookup, and says how many of `size` resources the reader may read, to judge by those so far.
    fn expected(&self, size: u64, was_refused: bool) -> u64 {
        let (all, passed) = self.tally.get();
        if self.filter.get().is_none() {
            self.tally.set((all + 1, passed + u64::from(!was_refused)));
        }
        size * (passed + 1) / (all + 1)
    }

    /// Does the work that a lookup has earned, in a statement whose lookups have `spent` much. The filter is only worth
    /// making for a reader who is refused.
    pub fn grow(&self, authorizer: &Authorizer, (cost, spent): (u64, u64), was_refused_document: bool) {
        let (wanted, size) = (self.wanted(), authorizer.content.size());
        let (for_filter, for_list) = if children::all_fit(size) {
            (cost * FILTER_PACE, (cost, size / STARTING_SHARE))
        } else {
            let expected = self.expected(size, was_refused_document);
            let slow_until = expected.min(size / SLOW_SHARE);
            (
                if spent < expected / FILTER_WAIT { 0 } else { cost * 2 * FILTER_WAIT },
                (
                    if spent < slow_until { cost / SLOW_PACE } else { cost * FILTER_PACE },
                    slow_until / SLOW_PACE,
                ),
            )
        };
        if was_refused_document && self.hashes.borrow().is_some() {
            let hashes = &mut *self.hashes.borrow_mut();
            if self.quick_walk.advance(authorizer, wanted, (for_filter, 0), &mut Hashes(hashes)) {
                hashes.take().map(|hashes| self.filter.set(NameFilter::of(&hashes)));
            }
        }
        if self.state.get() == State::Growing {
            let mut add = |found: Found<'_>| self.add(authorizer, found);
            if self.walk.advance(authorizer, wanted, for_list, &mut add) || self.state.get() == State::Full {
                self.finish();
            }
        }
    }
}
