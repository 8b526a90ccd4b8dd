//! Gathers a row's facts, and leaves the rules to [`crate::model::row`].

use std::rc::Rc;

use super::facts::{self, Value};
use super::row::Row;
use crate::catalog::authorizer::{Authorizer, Judged};
use crate::catalog::key::Key;
use crate::catalog::listing::Listing;
use crate::catalog::memory::{Memo, ValueMemo};
use crate::catalog::premises::inserts;
use crate::catalog::records::EntityKind;
use crate::error;
use crate::identity::caller;
use crate::model::acl::PrincipalType;
use crate::model::check_spec::{Fact, Operation};
use crate::model::clearance::{Label, Sensitivity};
use crate::model::features::{Kind, Requirement};
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::request::Tags;
use crate::model::row::{self, Decider, Named, RowGate};
use crate::model::sharing::{Share, Sharing};

/// Judges the rows of one tenant, whose wall the reader passes.
pub struct RowEvaluator {
    authorizer: Rc<Authorizer>,
    /// Of the resources that have a verb which every row needs.
    listing: Option<Rc<Listing>>,
    capable_of: Permissions,
    kind: Kind,
    /// Whether the rows have facts besides their resource and tenant, or need one.
    has_own_gates: bool,
    needs_tag: bool,
    sensitivities: Memo<u32, Option<Sensitivity>>,
    /// By the stored bytes of the JSON, which many rows share.
    tags: ValueMemo<Option<Tags>>,
    shares: ValueMemo<Share>,
}

impl RowEvaluator {
    pub fn new(authorizer: Rc<Authorizer>, row: Row<'_>) -> Self {
        let spec = row.layout.spec;
        let needs_tag = row::needs_tag(&authorizer.who, spec);
        Self {
            needs_tag,
            listing: row::listed_verb(spec.operation)
                .filter(|_| spec.binds_resource())
                .map(|verb| authorizer.listing(verb, spec.binds(Fact::Document))),
            capable_of: row::capable_of(&authorizer.who, spec),
            kind: row.kind(&authorizer),
            has_own_gates: needs_tag
                || spec.facts().any(|fact| !matches!(fact, Fact::Document | Fact::Collection | Fact::Tenant)),
            sensitivities: Memo::default(),
            tags: ValueMemo::default(),
            shares: ValueMemo::default(),
            authorizer,
        }
    }

    #[inline(always)]
    pub fn allows(&self, row: Row<'_>) -> bool {
        self.resource_allows(row).is_some_and(|verbs| {
            self.capable_of.contains(verbs) && (!self.has_own_gates || self.own_gates_pass(row, verbs))
        })
    }

    /// One part of [`Self::allows`], for explanations.
    #[cold]
    pub fn passes(&self, gate: RowGate, row: Row<'_>) -> bool {
        let operation = row.layout.spec.operation;
        let verbs = self.resource_allows(row).unwrap_or(row::verbs(operation, false));
        match gate {
            RowGate::Capability => self.capable_of.contains(verbs),
            RowGate::Resource => self.resource_allows(row).is_some(),
            RowGate::Label => self.label_allows(row, row::own_verbs(operation, verbs)),
            RowGate::Tags => self.tags_allow(row, row::own_verbs(operation, verbs)),
            RowGate::Sharing => !row.layout.spec.binds_sharing() || self.sharing_allows(row),
            RowGate::Tenant => self.reaches_guest(row),
            RowGate::Identity | RowGate::Key | RowGate::References => true,
        }
    }

    /// The verbs that the statement needs on this row, if its document or collection grants them.
    #[inline(always)]
    fn resource_allows(&self, row: Row<'_>) -> Option<Permissions> {
        let (spec, authorizer) = (row.layout.spec, &*self.authorizer);
        if !spec.binds_resource() {
            return Some(row::verbs(spec.operation, false));
        }
        let (document, collection) = (row.key(Fact::Document), row.key(Fact::Collection));
        let listing = self.listing.as_deref();
        let listed = |is_document, key: Option<Key<'_>>| listing?.get(is_document, key?);
        let (listed_document, listed_collection) = (listed(true, document), listed(false, collection));
        if listed_document.is_none()
            && listed_collection.is_none()
            && listing.is_some_and(Listing::is_complete)
        {
            return None;
        }
        let named = |is_document, key, listed| match (listed, key) {
            (Some(judged), _) => Named::Known(judged),
            (None, Some(key)) => {
                authorizer.look_up(is_document, key, row::verbs(spec.operation, is_document), listing)
            }
            (None, None) => Named::Unknown,
        };
        let collection = named(false, collection, listed_collection);
        let is_ruled_out = |listing: &Listing| {
            document.is_some_and(|key| listing.rules_out(key)) && !listing.has_verb(collection)
        };
        if listed_document.is_none() && listing.is_some_and(is_ruled_out) {
            return None;
        }
        let is_unlisted = |collection: &Judged| collection.filled && document.is_some();
        match row::decider(
            spec,
            named(true, document, listed_document),
            collection,
            || names_collection(row),
            is_unlisted,
        )
        .ok()?
        {
            Decider::Collection(collection) => {
                if spec.operation == Operation::Insert && document.is_some() {
                    inserts::note_unregistered(authorizer.who.tenant.id);
                }
                let verbs = row::verbs(spec.operation, false);
                collection.verdict.contains(verbs).then_some(verbs)
            }
            Decider::Document(judged, above) => {
                let (verbs, tenant) = (row::verbs(spec.operation, true), authorizer.who.tenant.id);
                let is_below = |above: Judged| {
                    document.zip(above.collection).is_some_and(|(document, above)| {
                        authorizer.content.is_below(tenant, document, judged.collection, above)
                    })
                };
                (judged.verdict.contains(verbs) && above.is_none_or(is_below)).then_some(verbs)
            }
        }
    }

    #[inline(never)]
    fn own_gates_pass(&self, row: Row<'_>, verbs: Permissions) -> bool {
        let verbs = row::own_verbs(row.layout.spec.operation, verbs);
        self.reaches_guest(row)
            && self.label_allows(row, verbs)
            && self.tags_allow(row, verbs)
            && (!row.layout.spec.binds_sharing() || self.sharing_allows(row))
    }

    #[inline(always)]
    fn reaches_guest(&self, row: Row<'_>) -> bool {
        !self.needs_tag
            || row.get(Fact::AccessGroups).and_then(|groups| self.tags(groups)) == Some(Tags::Brought)
    }

    #[inline(always)]
    fn label_allows(&self, row: Row<'_>, verbs: Permissions) -> bool {
        let (spec, who) = (row.layout.spec, &self.authorizer.who);
        !(spec.binds(Fact::Compartment) || spec.binds(Fact::Sensitivity))
            || self.label(row).is_some_and(|label| who.cleared_for(Some(label)).contains(verbs))
    }

    #[inline(always)]
    fn tags_allow(&self, row: Row<'_>, verbs: Permissions) -> bool {
        row.get(Fact::AccessGroups).is_none_or(|groups| {
            self.tags(groups).is_some_and(|tags| tags.verbs(|| self.in_integration(row)).contains(verbs))
        })
    }

    /// Whether a row is content of the integration to which some of the request's access groups are confined.
    fn in_integration(&self, row: Row<'_>) -> bool {
        let (authorizer, spec) = (&*self.authorizer, row.layout.spec);
        let named = |fact| {
            row.key(fact).map_or(Named::Unknown, |key| authorizer.resource(fact == Fact::Document, key))
        };
        match row::decider(
            spec,
            named(Fact::Document),
            named(Fact::Collection),
            || names_collection(row),
            |_| false,
        ) {
            Ok(Decider::Document(resource, _) | Decider::Collection(resource)) => {
                authorizer.decide(&resource).mandatory.in_integration
            }
            Err(_) => false,
        }
    }

    fn label(&self, row: Row<'_>) -> Option<Label> {
        let value = row.get(Fact::Sensitivity)?;
        let sensitivity = match value.enum_oid() {
            Some(oid) => self.sensitivities.get(&oid, || Sensitivity::exact(value.enum_label().as_bytes())),
            None => Sensitivity::exact(value.stored()?),
        };
        Some(Label {
            sensitivity: sensitivity?,
            compartment: self.authorizer.compartment(row.get(Fact::Compartment)?.key())?,
        })
    }

    fn tags(&self, groups: Value<'_>) -> Option<Tags> {
        let read = || {
            groups
                .fold_groups(Tags::Untagged, |tags, group| tags.max(self.authorizer.who.request.meets(group)))
        };
        if groups.is_array() { read() } else { self.tags.get(groups.stored()?, read) }
    }

    fn sharing_allows(&self, row: Row<'_>) -> bool {
        let (spec, access_control) = (row.layout.spec, row.get(Fact::AccessControl));
        let read = || share(&self.authorizer, &facts::sharing(access_control).unwrap_or_default());
        let share = || {
            access_control.and_then(Value::stored).map_or_else(read, |stored| self.shares.get(stored, read))
        };
        let is_copy = || {
            spec.operation == Operation::Insert
                && caller::recipient().is_some_and(|user| row.is_owned_by(&user))
        };
        let is_owner =
            self.authorizer.who.user.name_on_rows().is_some_and(|name| row.is_owned_by(name)) || is_copy();
        let allowed = row::sharing_allows(&self.authorizer.who, spec, &self.kind, is_owner, share);
        if allowed && spec.operation == Operation::Insert {
            let is_public = spec.binds(Fact::AccessControl) && written_sharing(row).is_public();
            require(&self.authorizer, &self.kind.create, "create this kind of row");
            if is_public {
                require_publishing(&self.authorizer, &self.kind);
            }
        }
        allowed
    }
}

fn names_collection(row: Row<'_>) -> bool {
    row.key(Fact::Collection).is_some_and(|key| key != Key::from_text(b""))
}

fn share(authorizer: &Authorizer, sharing: &Sharing) -> Share {
    let who = &authorizer.who;
    sharing.share(who.is_member(), |principal_type, name| {
        let kind = match principal_type {
            PrincipalType::Group => EntityKind::Group,
            PrincipalType::Unit => EntityKind::Unit,
            _ => return Some(name) == who.user.name_on_rows(),
        };
        authorizer
            .directory
            .entity_id(who.tenant.id, kind, name.as_bytes())
            .is_some_and(|id| who.answers_to(id) && !who.user.shadowed.contains(&id))
    })
}

/// The sharing of a row that is being written, which must be well formed.
pub fn written_sharing(row: Row<'_>) -> Sharing {
    facts::sharing(row.get(Fact::AccessControl))
        .unwrap_or_else(|malformed| error::malformed_sharing(&malformed))
}

pub fn require_publishing(authorizer: &Authorizer, kind: &Kind) {
    require(authorizer, &kind.publish, "make this kind of row public");
}

fn require(authorizer: &Authorizer, requirement: &Requirement, action: &str) {
    if !requirement
        .is_met(authorizer.who.is_admin(), |key| authorizer.directory.feature_level(&authorizer.who, key))
    {
        error::kind_forbids(
            action,
            if let Requirement::Feature(key) = requirement { Some(key) } else { None },
        );
    }
}
