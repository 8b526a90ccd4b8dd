//! Finds what a user may read by starting from their grants, at a cost that follows what they can reach.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::authorizer::{Authorizer, Judged};
use super::records::{self, Range, Selection};
use crate::model::Id;
use crate::model::decide::{Gate, Resource};
use crate::model::permissions::Permissions;
use crate::pg::heap;

/// A resource on which the verb passes every gate but the capability gate.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub name: &'a [u8],
    pub is_document: bool,
    pub judged: Judged,
}

enum Step {
    Select(Selection),
    Range(Range),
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
            walk.enter(tenant, None);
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
    pub fn step(
        &mut self,
        authorizer: &Authorizer,
        allowance: u64,
        visit: &mut impl FnMut(Found<'_>),
    ) -> bool {
        let (Some(step), limit) = (self.pending.pop(), heap::effort().saturating_add(allowance)) else {
            return true;
        };
        let mut meet = |name: &[u8], resource: Option<Resource>| {
            if let Some(resource) = resource {
                self.meet(authorizer, name, resource, visit);
            }
            if heap::effort() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        match step {
            Step::Range(mut range) => {
                if !range.read(meet) {
                    self.pending.push(Step::Range(range));
                }
                true
            }
            Step::Select(selection) => {
                let is_whole = records::each_selected(selection, |stored| {
                    meet(&stored.name, (!stored.dropped).then_some(stored.resource))
                });
                self.pending.extend((!is_whole).then_some(Step::Select(selection)));
                is_whole
            }
        }
    }

    fn enter(&mut self, tenant: Id, parent: Option<Id>) {
        let kinds = [false].into_iter().chain(self.documents.then_some(true));
        self.pending.extend(kinds.map(|documents| Step::Range(Range::new(tenant, parent, documents))));
    }

    fn meet(
        &mut self,
        authorizer: &Authorizer,
        name: &[u8],
        found: Resource,
        visit: &mut impl FnMut(Found<'_>),
    ) {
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
            visit(Found { name, is_document, judged });
        }
        if !is_document && !authorizer.who.is_admin() && hands_down(authorizer, id, self.verb) {
            if self.documents && authorizer.content.may_have_links() {
                self.pending.push(Step::Select(Selection::LinkedInto { collection: id }));
            }
            self.enter(tenant, Some(id));
        }
    }
}

/// Whether something in `collection` could have `verb` by inheritance.
/// Access groups do not count: one further down may be the one that the request brings.
fn hands_down(authorizer: &Authorizer, collection: Id, verb: Permissions) -> bool {
    let child =
        authorizer.decide(&Resource { parent: Some(collection), inherits: true, ..Resource::default() });
    (child.passing(Gate::Acl) & child.passing(Gate::Clearance)).contains(verb)
}
