//! The one decision, behind row policies, checks, listings and explanations.
//!
//! It folds down the tree: each collection turns the [`Lineage`] above it into the one that it hands
//! down, so a caller can decide a whole subtree without reading any collection twice.

use super::Id;
use super::acl::{AceType, DefaultAccess, Entry, Reason, ReasonSink, Rulings};
use super::clearance::Label;
use super::keyword::keywords;
use super::permissions::Permissions;
use super::roles::Target;
use super::user::{Principal, Tags};

#[derive(Clone, Debug, Default)]
pub struct Resource {
    pub id: Id,
    pub tenant: Id,
    pub is_document: bool,
    pub parent: Option<Id>,
    pub owner: Option<Id>,
    pub inherits: bool,
    pub default_access: Option<DefaultAccess>,
    pub label: Option<Label>,
    pub access_groups: Box<[Box<[u8]>]>,
    pub entries: Box<[Entry]>,
}

impl Resource {
    pub fn target(&self) -> Target {
        if self.is_document { Target::Document } else { Target::Collection }
    }
}

/// What the collections above a resource hand down to it, for one request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lineage<R = ()> {
    label: Option<Label>,
    tags: Tags,
    rulings: Rulings<R>,
    default_access: Option<(Id, DefaultAccess)>,
}

impl<R: ReasonSink> Lineage<R> {
    /// What `collection` hands down, given that `self` lies above it.
    pub fn through(&self, who: &Principal, collection: &Resource) -> Self {
        let mut rulings = Rulings::default();
        rulings.read(who, collection.id, collection.entries.iter().filter(|entry| entry.inheritable));
        if collection.owner == Some(who.user.id) {
            rulings.rule(Permissions::all(), AceType::Allow, Reason::OwnerAbove { resource: collection.id });
        }
        self.extend(who, collection, rulings)
    }

    /// Joins a resource's own `rulings` to what it inherits. Labels and access groups flow down
    /// even where inheritance is broken.
    fn extend(&self, who: &Principal, resource: &Resource, mut rulings: Rulings<R>) -> Self {
        let mut default_access = resource.default_access.map(|access| (resource.id, access));
        if resource.inherits {
            rulings.defer_to(&self.rulings);
            default_access = default_access.or(self.default_access);
        }
        Self {
            label: self.label.or(resource.label),
            tags: resource.access_groups.iter().fold(self.tags, |tags, group| tags.with(group, &who.brings)),
            rulings,
            default_access,
        }
    }
}

keywords!(Gate, "gate", {
    Identity = "identity",
    Tenant = "tenant",
    Capability = "capability",
    Clearance = "clearance",
    AccessGroups = "access_groups",
    Acl = "acl",
});

/// The answer for all eight verbs, with the reasons that `R` keeps.
#[derive(Debug)]
pub struct Decision<'a, R = ()> {
    pub who: &'a Principal,
    pub target: Target,
    pub label: Option<Label>,
    pub tags: Tags,
    pub rulings: Rulings<R>,
}

pub fn decide<'a, R: ReasonSink>(
    who: &'a Principal,
    above: &Lineage<R>,
    resource: &Resource,
) -> Decision<'a, R> {
    let mut own = Rulings::default();
    if who.is_admin() {
        own.rule(Permissions::all(), AceType::Allow, Reason::Admin);
    } else if resource.owner == Some(who.user.id) {
        own.rule(Permissions::all(), AceType::Allow, Reason::Owner);
    }
    own.read(who, resource.id, resource.entries.iter());
    let Lineage { label, tags, mut rulings, default_access } = above.extend(who, resource, own);
    if let Some((resource, access)) = default_access {
        let line = Reason::Default { resource, access };
        if access == DefaultAccess::Tenant && who.is_member() {
            rulings.rule(Permissions::VIEWER, AceType::Allow, line);
        }
        rulings.rule(Permissions::all(), AceType::Deny, line);
    }
    Decision { who, target: resource.target(), label, tags, rulings }
}

impl<R: ReasonSink> Decision<'_, R> {
    /// The verbs that pass one gate.
    pub fn passing(&self, gate: Gate) -> Permissions {
        match gate {
            Gate::Identity => Permissions::all_if(self.who.user.enabled),
            Gate::Tenant => Permissions::all_if(self.who.passes_wall),
            Gate::Capability => self.who.capable_of(self.target),
            Gate::Clearance => self.who.cleared_for(self.label),
            Gate::AccessGroups => self.tags.verbs(),
            Gate::Acl if self.target == Target::Document => self.rulings.allowed() - Permissions::INGEST,
            Gate::Acl => self.rulings.allowed(),
        }
    }

    /// The verbs that pass every gate.
    pub fn granted(&self) -> Permissions {
        self.granted_if_capable() & self.passing(Gate::Capability)
    }

    /// The verbs that pass every gate but the capability gate, which for a row depends on its table.
    pub fn granted_if_capable(&self) -> Permissions {
        [Gate::Identity, Gate::Tenant, Gate::Clearance, Gate::AccessGroups, Gate::Acl]
            .into_iter()
            .fold(Permissions::all(), |verbs, gate| verbs & self.passing(gate))
    }
}
