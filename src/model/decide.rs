//! The one decision, behind row policies, checks, listings and explanations.
//!
//! It folds down the tree: each collection turns the [`Lineage`] above it into the one that it hands
//! down, so a caller can decide a whole subtree without reading any collection twice.

use super::Id;
use super::acl::{AceType, DefaultAccess, Entry, Reason, ReasonSink, Rulings};
use super::clearance::Label;
use super::keyword::{Keyword, keywords};
use super::permissions::Permissions;
use super::request::Tags;
use super::roles::Target;
use super::user::Principal;
use super::writer::Writer;

/// The verbs that a link can add.
pub const BY_LINK: Permissions = Permissions::READ.union(Permissions::LIST);

const NEXT_LIST: Id = -1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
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
    /// Whom its restriction admits, if it has one. [`NEXT_LIST`] parts those of several writers, which must all pass.
    pub restricted_to: Option<Box<[Id]>>,
    /// Whether the last sync could not apply it, which closes it and all below it.
    pub refused: bool,
    /// The collections that a document is linked into.
    pub also_in: Box<[Id]>,
    /// The first of those who list it. That is the hand only if nobody else does.
    pub writer: Writer,
    /// Whether a source lists the documents of a collection.
    pub filled: bool,
}

impl Resource {
    /// Whether it has nothing of its own but an owner and an ACL.
    pub fn has_only_acl(&self) -> bool {
        self.label.is_none()
            && self.default_access.is_none()
            && self.access_groups.is_empty()
            && self.restricted_to.is_none()
            && !self.refused
            && self.also_in.is_empty()
    }

    /// The denies of a collection that hold for everything in it. Its own source's keep their place in the order.
    fn firm_denies(&self) -> impl Iterator<Item = &Entry> + Clone {
        let entries = if self.filled { &*self.entries } else { &[] };
        entries.iter().filter(|entry| {
            entry.ace_type == AceType::Deny
                && entry.inheritable
                && ![Writer::DOUBT].into_iter().chain(self.source()).any(|own| own == entry.writer)
        })
    }

    /// Whether it inherits nothing, in a collection that [`awaits_listing`] or not.
    pub fn is_unlisted(&self, awaits_listing: bool) -> bool {
        awaits_listing && self.is_document && self.writer == Writer::HAND
    }

    fn source(&self) -> Option<Writer> {
        Some(self.writer).filter(|writer| writer.is_source())
    }

    pub fn target(&self) -> Target {
        if self.is_document { Target::Document } else { Target::Collection }
    }
}

/// What flows down even where inheritance is broken, as one request meets it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mandatory {
    /// If there are several, one that the user cannot open.
    pub label: Option<Label>,
    pub tags: Tags,
    /// Whether it lies in the integration to which some of the request's access groups are confined.
    pub in_integration: bool,
    pub is_restricted: bool,
    /// A resource whose restriction leaves the user out.
    pub excluded_by: Option<Id>,
    /// A resource that a sync refused.
    pub closed_by: Option<Id>,
}

impl Mandatory {
    fn with(&self, who: &Principal, resource: &Resource) -> Self {
        let is_closed = |label: &Label| who.user.scope_opening(*label).is_none();
        let admits = |list: &[Id]| list.iter().any(|principal| who.answers_to(*principal));
        let excludes = |lists: &[Id]| !lists.split(|id| *id == NEXT_LIST).all(admits);
        Self {
            label: resource.label.map_or(self.label, |own| self.label.filter(is_closed).or(Some(own))),
            tags: resource
                .access_groups
                .iter()
                .map(|group| who.request.meets(group))
                .fold(self.tags, Tags::max),
            in_integration: self.in_integration || who.request.integration() == Some(resource.id),
            is_restricted: self.is_restricted || resource.restricted_to.is_some(),
            excluded_by: self.excluded_by.or(resource
                .restricted_to
                .as_deref()
                .is_some_and(excludes)
                .then_some(resource.id)),
            closed_by: self.closed_by.or(resource.refused.then_some(resource.id)),
        }
    }
}

/// What the collections above a resource hand down to it, for one request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lineage<R = ()> {
    mandatory: Mandatory,
    rulings: Rulings<R>,
    default_access: Option<(Id, DefaultAccess)>,
    /// Denies that no nearer allow or broken inheritance lifts.
    firm: Rulings<R>,
    /// See [`awaits_listing`]. It is said of the nearest collection alone.
    pub awaits_listing: bool,
}

/// Whether a document that only the hand has registered in this collection inherits nothing: its source has yet to say
/// who may read it.
#[inline]
pub fn awaits_listing(writer: Writer, filled: bool) -> bool {
    filled && writer.is_source()
}

/// Whether a collection that [has only an ACL](Resource::has_only_acl) hands down to `who` just what it inherits.
#[inline]
pub fn passes_on(who: &Principal, id: Id, owner: Option<Id>, inherits: bool, entries: &[Entry]) -> bool {
    inherits
        && owner != Some(who.user.id)
        && who.request.integration() != Some(id)
        && !entries.iter().any(|entry| who.matches(entry.principal, entry.ace_type, true))
}

impl<R: ReasonSink> Lineage<R> {
    /// What `collection` hands down, given that `self` lies above it.
    pub fn through(&self, who: &Principal, collection: &Resource) -> Self {
        let (mandatory, mut rulings) = (self.mandatory.with(who, collection), Rulings::default());
        let inheritable = collection.entries.iter().filter(|entry| entry.inheritable);
        rulings.read(who, collection.id, mandatory.in_integration, inheritable);
        if collection.owner == Some(who.user.id) {
            rulings.rule(Permissions::all(), AceType::Allow, Reason::OwnerAbove { resource: collection.id });
        }
        let mut lineage = self.extend(collection, mandatory, rulings);
        lineage.firm.read(who, collection.id, mandatory.in_integration, collection.firm_denies());
        Self { awaits_listing: awaits_listing(collection.writer, collection.filled), ..lineage }
    }

    /// Joins a resource's own `rulings` to what it inherits.
    fn extend(&self, resource: &Resource, mandatory: Mandatory, mut rulings: Rulings<R>) -> Self {
        let mut default_access = resource.default_access.map(|access| (resource.id, access));
        if resource.inherits && !resource.is_unlisted(self.awaits_listing) {
            rulings.defer_to(&self.rulings);
            default_access = default_access.or(self.default_access);
        }
        Self { mandatory, rulings, default_access, ..*self }
    }
}

keywords!(Gate, "gate", {
    Identity = "identity",
    Tenant = "tenant",
    Capability = "capability",
    Clearance = "clearance",
    AccessGroups = "access_groups",
    Restriction = "restriction",
    Sync = "sync",
    Acl = "acl",
});

/// The answer for all eight verbs, with the reasons that `R` keeps.
#[derive(Debug)]
pub struct Decision<'a, R = ()> {
    pub who: &'a Principal,
    pub target: Target,
    pub mandatory: Mandatory,
    pub rulings: Rulings<R>,
    firmly_denied: Permissions,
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
    own.defer_to(&above.firm);
    let mandatory = above.mandatory.with(who, resource);
    own.read(who, resource.id, mandatory.in_integration, resource.entries.iter());
    let Lineage { mut rulings, default_access, .. } = above.extend(resource, mandatory, own);
    if let Some((resource, access)) = default_access {
        let line = Reason::Default { resource, access };
        if access == DefaultAccess::Tenant && who.is_member() {
            rulings.rule(Permissions::VIEWER, AceType::Allow, line);
        }
        rulings.rule(Permissions::all(), AceType::Deny, line);
    }
    Decision { who, target: resource.target(), mandatory, rulings, firmly_denied: above.firm.denied() }
}

impl<R: ReasonSink> Decision<'_, R> {
    /// Adds `read` and `list` where they would be granted with the document in a linked collection.
    /// Only the ACL gives way: the other gates of its home still hold, and so do its firm denies.
    pub fn link(&mut self, collection: Id, there: &Decision<'_>) {
        let verbs = (there.granted_if_capable() & BY_LINK) - self.firmly_denied;
        self.rulings.overrule(verbs, Reason::Linked { collection });
    }

    /// The gates to explain. Restrictions and syncs are left out where there are none.
    pub fn gates(&self) -> impl Iterator<Item = Gate> {
        Gate::WORDS.iter().map(|(_, gate)| *gate).filter(|gate| match gate {
            Gate::Restriction => self.mandatory.is_restricted,
            Gate::Sync => self.mandatory.closed_by.is_some(),
            _ => true,
        })
    }

    /// The verbs that pass one gate.
    pub fn passing(&self, gate: Gate) -> Permissions {
        match gate {
            Gate::Identity => Permissions::all_if(self.who.user.enabled),
            Gate::Tenant => Permissions::all_if(self.who.passes_wall),
            Gate::Capability => self.who.capable_of(self.target),
            Gate::Clearance => self.who.cleared_for(self.mandatory.label),
            Gate::AccessGroups => self.mandatory.tags.verbs(|| self.mandatory.in_integration),
            Gate::Restriction => self.who.passing_mandatory(self.mandatory.excluded_by.is_none()),
            Gate::Sync => Permissions::all_if(self.mandatory.closed_by.is_none()),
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
        [
            Gate::Identity,
            Gate::Tenant,
            Gate::Clearance,
            Gate::AccessGroups,
            Gate::Restriction,
            Gate::Sync,
            Gate::Acl,
        ]
        .into_iter()
        .fold(Permissions::all(), |verbs, gate| verbs & self.passing(gate))
    }
}
