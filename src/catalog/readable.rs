//! Finds what a user may read by starting from their grants, at a cost that follows what they can reach.

use std::cell::Cell;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::authorizer::{Authorizer, Judged};
use super::key::Key;
use super::records::{self, Range, Selection};
use crate::model::Id;
use crate::model::decide::{Gate, Resource};
use crate::model::permissions::Permissions;
use crate::pg::heap;
use crate::pg::may_stop;

/// A step that cannot be taken in parts may cost this many times what the statement's lookups have.
const LONGEST_STEP: u64 = 8;

/// A resource on which the verb passes every gate but the capability gate.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub name: &'a [u8],
    pub is_document: bool,
    pub judged: Judged,
}

/// Takes what a walk finds.
pub trait Visitor {
    /// Whether it will take the hashes of documents that may have the verb, in place of those that do.
    const TAKES_HASHES: bool = false;

    fn found(&mut self, found: Found<'_>);

    fn hashes(&mut self, _of_documents: &[u32]) {}
}

impl<F: FnMut(Found<'_>)> Visitor for F {
    fn found(&mut self, found: Found<'_>) {
        self(found);
    }
}

enum Step {
    Select(Selection),
    Range(Range),
    Enter(Id),
}

/// A walk through the collections, and the documents if asked, that can be taken a step at a time.
/// It may find a document more than once. After an error it must not go on.
pub struct Walk {
    verb: Permissions,
    documents: bool,
    pending: Vec<Step>,
    seen: FxHashSet<Id>,
}

/// Takes a whole walk.
pub fn each(authorizer: &Authorizer, verb: Permissions, documents: bool, mut visit: impl FnMut(Found<'_>)) {
    let mut walk = Walk::new(authorizer, verb, documents);
    if documents {
        authorizer.read_own_entries(u64::MAX);
    }
    while !walk.is_done() {
        walk.step(authorizer, u64::MAX, &mut visit);
    }
}

impl Walk {
    pub fn new(authorizer: &Authorizer, verb: Permissions, documents: bool) -> Self {
        let (who, tenant) = (&authorizer.who, authorizer.who.tenant.id);
        let mut walk = Self { verb, documents, pending: Vec::new(), seen: FxHashSet::default() };
        if who.is_admin() {
            walk.read_all(tenant, None);
        } else {
            // A verb is only ever granted at, or below, an allow, an owned resource or an open collection.
            let allows = who.allowable().map(|principal| Selection::Allowing { principal, tenant });
            let starts =
                allows.chain([Selection::OwnedBy { owner: who.user.id }, Selection::OpenTo { tenant }]);
            walk.pending.extend(starts.map(Step::Select));
        }
        walk
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Spends about `allowance` of [`heap::effort`] at most. False if that was too little to get any further.
    pub fn step<V: Visitor>(&mut self, authorizer: &Authorizer, allowance: u64, visitor: &mut V) -> bool {
        may_stop();
        let limit = heap::effort().saturating_add(allowance);
        let step = self.pending.pop();
        // Most documents that name the reader are theirs to read, and judging one may load the folders above it.
        let spares_judging = V::TAKES_HASHES && matches!(step, Some(Step::Select(_)));
        let mut meet = |name: &[u8], resource: Option<Resource>| {
            may_stop();
            match resource {
                Some(found) if found.is_document && spares_judging => {
                    visitor.hashes(&[Key::from_text(name).short_hash()])
                }
                Some(found) => self.meet(authorizer, name, found, visitor),
                None => {}
            }
            if heap::effort() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        match step {
            Some(Step::Select(selection)) => {
                let is_whole = records::each_selected(selection, |stored| {
                    meet(&stored.name, (!stored.dropped).then_some(stored.resource))
                });
                self.pending.extend((!is_whole).then_some(Step::Select(selection)));
                return is_whole;
            }
            Some(Step::Range(mut range)) => {
                let is_whole = range.read(meet);
                self.pending.extend((!is_whole).then_some(Step::Range(range)));
            }
            Some(Step::Enter(collection)) => self.enter(authorizer, collection, visitor),
            None => {}
        }
        true
    }

    fn read_all(&mut self, tenant: Id, parent: Option<Id>) {
        let kinds = [false].into_iter().chain(self.documents.then_some(true));
        self.pending.extend(kinds.map(|documents| Step::Range(Range::new(tenant, parent, documents))));
    }

    /// Goes on to what lies in a collection, if that could inherit the verb.
    fn enter<V: Visitor>(&mut self, authorizer: &Authorizer, collection: Id, visitor: &mut V) {
        let (content, tenant) = (&authorizer.content, authorizer.who.tenant.id);
        if !hands_down(authorizer, collection, self.verb) {
            return;
        }
        if self.documents && content.may_have_links() {
            self.pending.push(Step::Select(Selection::LinkedInto { collection }));
        }
        let Some(children) =
            V::TAKES_HASHES.then(|| content.children.get(content, tenant, collection)).flatten()
        else {
            return self.read_all(tenant, Some(collection));
        };
        visitor.hashes(&children.documents);
        let is_new = |id: &Id| self.seen.insert(*id) && content.collection_with_id(*id).is_some();
        self.pending.extend(children.collections.iter().copied().filter(is_new).map(Step::Enter));
    }

    fn meet(&mut self, authorizer: &Authorizer, name: &[u8], found: Resource, visitor: &mut impl Visitor) {
        let Resource { id, tenant, is_document, .. } = found;
        if tenant != authorizer.who.tenant.id
            || if is_document { !self.documents } else { !self.seen.insert(id) }
        {
            return;
        }
        let judged = if is_document {
            authorizer.judge_uncached(found)
        } else {
            authorizer.judge(&authorizer.met(authorizer.content.collection(found)))
        };
        if judged.verdict.contains(self.verb) {
            visitor.found(Found { name, is_document, judged });
        }
        if !is_document && !authorizer.who.is_admin() {
            self.pending.push(Step::Enter(id));
        }
    }
}

/// A walk that a statement's lookups pay for, so that it costs a statement no more than they have.
#[derive(Default)]
pub struct PacedWalk {
    walk: Cell<Option<Box<Walk>>>,
    /// What lookups have earned, less what the walk has spent.
    credit: Cell<i64>,
    /// What one statement must have spent for the next step to be tried.
    needed: Cell<u64>,
}

impl PacedWalk {
    /// Spends what has been earned beyond `reserve`. True once the walk is done.
    pub fn advance(
        &self,
        authorizer: &Authorizer,
        (verb, documents): (Permissions, bool),
        (earned, reserve): (u64, u64),
        visitor: &mut impl Visitor,
    ) -> bool {
        let Some(spent) = authorizer.spent_by_long_statement() else { return false };
        self.credit.set(self.credit.get() + earned as i64);
        let may_go_on = || self.credit.get() > reserve as i64 && spent >= self.needed.get();
        if !may_go_on() {
            return false;
        }
        // An error drops the walk, and the next one starts from the top.
        let mut walk = self.walk.take().unwrap_or_else(|| Walk::new(authorizer, verb, documents).into());
        while may_go_on() && !walk.is_done() {
            let (before, allowance) = (heap::effort(), spent * LONGEST_STEP);
            self.needed.set(if walk.step(authorizer, allowance, visitor) { 0 } else { spent * LONGEST_STEP });
            self.credit.set(self.credit.get() - (1 + heap::effort() - before) as i64);
        }
        let is_done = walk.is_done();
        self.walk.set((!is_done).then_some(walk));
        is_done
    }

    pub fn abandon(&self) {
        self.walk.take();
    }
}

/// Whether something in `collection` could have `verb` by inheritance.
/// Access groups do not count: one further down may be the one that the request brings.
fn hands_down(authorizer: &Authorizer, collection: Id, verb: Permissions) -> bool {
    let child =
        authorizer.decide(&Resource { parent: Some(collection), inherits: true, ..Resource::default() });
    (child.passing(Gate::Acl) & child.passing(Gate::Clearance)).contains(verb)
}
