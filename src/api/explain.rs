//! A decision's reasons, in words.

use pgrx::prelude::*;

use super::questions;
use crate::catalog::authorizer::Authorizer;
use crate::catalog::records;
use crate::model::acl::{DefaultAccess, Reason, Reasons};
use crate::model::decide::{Decision, Gate, Resource};
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::request::Tags;
use crate::model::roles::{Capabilities, Target};
use crate::model::{Id, WHOLE_TENANT};

/// With `for_end_user`, the reasons hold no more than the current identity could see by other means.
#[pg_extern(sql = false)]
fn reasons(
    tenant: i64,
    kind: &str,
    name: &str,
    user: Option<i64>,
    verbs: i32,
    for_end_user: bool,
    access_groups: Option<Vec<Option<String>>>,
) -> TableIterator<
    'static,
    (name!(verb, &'static str), name!(gate, &'static str), name!(passed, bool), name!(reason, String)),
> {
    let mut rows = Vec::new();
    if let Some(authorizer) =
        questions::reader_bringing(user, access_groups).and_then(|reader| reader.authorizer(tenant))
        && let Some(resource) = questions::resource(&authorizer, kind, name)
    {
        let shown = if for_end_user { questions::own_verbs(tenant, kind, name) } else { Permissions::all() };
        let decision = authorizer.explain(&resource);
        let explainer =
            Explainer { authorizer: &authorizer, resource: &resource, decision, shown, for_end_user };
        for verb in Permissions::from_bits_retain(verbs as u8).iter() {
            for gate in explainer.decision.gates() {
                let passed = explainer.decision.passing(gate).contains(verb);
                rows.push((verb.word(), gate.word(), passed, explainer.reason(gate, verb, passed)));
            }
        }
    }
    TableIterator::new(rows)
}

struct Explainer<'a> {
    authorizer: &'a Authorizer,
    resource: &'a Resource,
    decision: Decision<'a, Reasons>,
    /// The verbs that whoever asks has on the resource.
    shown: Permissions,
    for_end_user: bool,
}

impl Explainer<'_> {
    fn reason(&self, gate: Gate, verb: Permissions, passed: bool) -> String {
        let who = self.decision.who;
        let (user, tenant) = (&who.user, &who.tenant.name);
        let either = |yes, no| if passed { yes } else { no };
        match gate {
            Gate::Identity if user.refused => format!("user:{} was refused by a sync", user.name),
            Gate::Identity => format!("user:{} is {}", user.name, either("enabled", "disabled")),
            Gate::Tenant if who.is_member() => format!("the user is a member of tenant {tenant}"),
            Gate::Tenant if who.request.tenant.is_some_and(|only| only != who.tenant.id) => {
                "the request is confined to another tenant".to_owned()
            }
            Gate::Tenant if passed && !(who.role.crosses_tenants() && user.home.id != who.tenant.id) => {
                format!("the user is a guest of tenant {tenant}")
            }
            Gate::Tenant => format!(
                "a {} of another tenant {} the wall",
                user.role.word(),
                either("passes", "does not pass")
            ),
            Gate::Capability if !who.request.verbs().contains(verb) => "the key is read-only".to_owned(),
            Gate::Capability => {
                let serving = Capabilities::serving(verb, self.decision.target);
                let named = if passed { serving & who.capabilities } else { serving };
                let named: Vec<_> = named.iter().map(Capabilities::word).collect();
                format!(
                    "the user {} the capability {}",
                    either("has", "lacks"),
                    named.join(either(" and ", " or "))
                )
            }
            Gate::Clearance | Gate::AccessGroups if !self.shown.contains(Permissions::LIST) => {
                "the details need list".to_owned()
            }
            Gate::Clearance => self.clearance(passed),
            Gate::AccessGroups => match self.decision.mandatory.tags {
                Tags::Untagged => "the resource has no access groups",
                _ if verb != Permissions::READ => "access groups guard read only",
                Tags::Confined if !passed => "the request brings one only for another integration's content",
                Tags::Brought | Tags::Confined => "the request brings one of the resource's access groups",
                Tags::Missing => "the request brings none of the resource's access groups",
            }
            .to_owned(),
            Gate::Restriction => match self.decision.mandatory.excluded_by {
                None => "every restriction on it and above it admits the user".to_owned(),
                Some(_) if passed => "a restriction binds an admin on read only".to_owned(),
                Some(_) if !self.shown.contains(Permissions::READ_PERMISSIONS) => {
                    "a restriction leaves the user out; the details need read_permissions".to_owned()
                }
                Some(resource) => format!("the restriction on {} leaves the user out", self.place(resource)),
            },
            Gate::Sync => format!(
                "a sync could not apply {}, which is closed until one does",
                self.place(self.decision.mandatory.closed_by.unwrap_or(self.resource.id))
            ),
            Gate::Acl if verb == Permissions::INGEST && self.decision.target == Target::Document => {
                "ingest is never granted on a document".to_owned()
            }
            Gate::Acl if !self.shown.contains(Permissions::READ_PERMISSIONS) => {
                format!(
                    "the ACL {} it; the details need read_permissions",
                    either("allows", "does not allow")
                )
            }
            Gate::Acl => self.line(verb, passed),
        }
    }

    fn clearance(&self, passed: bool) -> String {
        let Some(label) = self.decision.mandatory.label else {
            return "the resource has no label".to_owned();
        };
        let compartment =
            self.authorizer.directory.entity(label.compartment).map(|entity| entity.name.clone());
        let text = format!("{}/{}", compartment.unwrap_or_default(), label.sensitivity.word());
        match self.decision.who.user.scope_opening(label) {
            Some(scope) => format!("{} opens {text}{}", self.reference(scope.id), self.path(scope.id)),
            None if passed => format!("the label {text} binds an admin on read only"),
            None => format!("no single scope of the user opens {text}"),
        }
    }

    fn line(&self, verb: Permissions, passed: bool) -> String {
        match self.decision.rulings.line(verb) {
            Reason::Admin => format!("a {} skips ACLs", self.decision.who.role.word()),
            Reason::Owner => "the user owns the resource".to_owned(),
            Reason::OwnerAbove { resource } => {
                format!("the user owns {}, above the resource", self.place(resource))
            }
            Reason::Entry { resource, principal } => {
                let (ace_type, inherited) =
                    (if passed { "allow" } else { "deny" }, resource != self.resource.id);
                let place =
                    format!("{} {}", if inherited { "inherited from" } else { "on" }, self.place(resource));
                format!("{ace_type} entry for {} {place}{}", self.reference(principal), self.path(principal))
            }
            Reason::Default { resource, access } => {
                let (place, gives) = (
                    self.place(resource),
                    if access == DefaultAccess::Tenant { "viewer to members" } else { "nothing" },
                );
                format!("no entry applies, and default_access {} on {place} gives {gives}", access.word())
            }
            Reason::Linked { collection } => {
                format!("the document is also in {}, where it is allowed", self.place(collection))
            }
            Reason::Silence
                if self.resource.parent.is_some_and(|home| {
                    self.resource.is_unlisted(self.authorizer.content.awaits_listing(home))
                }) =>
            {
                "no source has listed the document, so it inherits nothing in a collection that one fills"
                    .to_owned()
            }
            Reason::Silence => "no entry or default_access allows it".to_owned(),
        }
    }

    fn reference(&self, principal: Id) -> String {
        match self.authorizer.directory.entity(principal) {
            Some(entity) if principal != WHOLE_TENANT => format!("{}:{}", entity.kind.word(), entity.name),
            _ => "tenant".to_owned(),
        }
    }

    /// How the user comes to be held by `principal`.
    fn path(&self, principal: Id) -> String {
        let user = &self.decision.who.user;
        let through = |step: &Id| user.principals.get(step).copied().filter(|_| *step != user.id);
        let mut steps: Vec<_> =
            std::iter::successors(Some(principal), through).map(|step| self.reference(step)).collect();
        steps.reverse();
        if steps.len() > 1 { format!(" ({})", steps.join(" > ")) } else { String::new() }
    }

    fn place(&self, resource: Id) -> String {
        let stored = records::resource(resource)
            .map(|stored| (stored.resource, String::from_utf8_lossy(&stored.name).into_owned()));
        let reference = stored.and_then(|(rules, name)| {
            let kind = if rules.is_document { "document" } else { "collection" };
            (!self.for_end_user || !questions::own_verbs(rules.tenant, kind, &name).is_empty())
                .then(|| format!("{kind}:{name}"))
        });
        reference.unwrap_or_else(|| {
            if self.resource.also_in.contains(&resource) {
                "another collection"
            } else {
                "a collection above"
            }
            .to_owned()
        })
    }
}
