//! Finds what a user may read by starting from their grants, at a cost that follows what they can reach.

use rustc_hash::FxHashSet;

use super::content::Listed;
use super::reader::Authorizer;
use super::records::Selection;
use crate::model::decide::{Gate, Resource};
use crate::model::permissions::Permissions;

/// Visits the collections, and the documents if asked, on which `verb` passes every gate but the capability gate.
/// A document may be visited more than once.
pub fn each(authorizer: &Authorizer, verb: Permissions, documents: bool, mut visit: impl FnMut(&Listed)) {
    let (who, tenant) = (&authorizer.who, authorizer.who.tenant.id);
    let kinds: &[bool] = if documents { &[false, true] } else { &[false] };
    let mut pending: Vec<Selection> = if who.is_admin() {
        kinds.iter().map(|&documents| Selection::InTenant { tenant, documents }).collect()
    } else {
        // A verb is only ever granted at, or below, an allow, an owned resource or an open collection.
        let allows = who.allowable().map(|principal| Selection::Allowing { principal, tenant });
        allows.chain([Selection::OwnedBy { owner: who.user.id }, Selection::OpenTo { tenant }]).collect()
    };
    let mut seen = FxHashSet::default();
    while let Some(selection) = pending.pop() {
        for listed in authorizer.content.select(selection).iter() {
            pgrx::check_for_interrupts!();
            let rules = &listed.rules;
            if rules.tenant != tenant || if rules.is_document { !documents } else { !seen.insert(rules.id) } {
                continue;
            }
            if authorizer.decide(rules).granted_if_capable().contains(verb) {
                visit(listed);
            }
            if !rules.is_document && !who.is_admin() && hands_down(authorizer, rules, verb) {
                if documents && authorizer.content.may_have_links() {
                    pending.push(Selection::LinkedInto { collection: rules.id });
                }
                pending
                    .extend(kinds.iter().map(|&documents| Selection::Below { parent: rules.id, documents }));
            }
        }
    }
}

/// Whether something in `collection` could have `verb` by inheritance.
/// Access groups do not count: one further down may be the one that the request brings.
fn hands_down(authorizer: &Authorizer, collection: &Resource, verb: Permissions) -> bool {
    let child =
        authorizer.decide(&Resource { parent: Some(collection.id), inherits: true, ..Resource::default() });
    (child.passing(Gate::Acl) & child.passing(Gate::Clearance)).contains(verb)
}
