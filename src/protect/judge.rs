//! Gathers a row's facts, and leaves the rules to [`crate::model::row`].

use std::rc::Rc;

use super::facts::{self, Value};
use super::row::Row;
use crate::catalog::memory::{Memo, ValueMemo};
use crate::catalog::reader::Footing;
use crate::catalog::records::EntityKind;
use crate::error;
use crate::identity::caller;
use crate::model::acl::PrincipalType;
use crate::model::clearance::{Label, Sensitivity};
use crate::model::features::{Kind, Requirement};
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::row::{self, Decider};
use crate::model::shape::{Fact, Need};
use crate::model::sharing::{Share, Sharing};
use crate::model::user::Tags;

/// Judges the rows of one tenant, whose wall the reader passes.
pub struct Judge {
    footing: Rc<Footing>,
    capable_of: Permissions,
    kind: Kind,
    /// Whether the rows have facts besides their resource and tenant.
    has_own_gates: bool,
    sensitivities: Memo<u32, Option<Sensitivity>>,
    /// By the stored bytes of the JSON, which many rows share.
    tags: ValueMemo<Option<Tags>>,
    shares: ValueMemo<Share>,
}

impl Judge {
    pub fn new(footing: Rc<Footing>, row: Row<'_>) -> Self {
        let shape = row.layout.shape;
        Self {
            capable_of: row::capable_of(&footing.who, shape),
            kind: row.kind(&footing),
            has_own_gates: shape
                .facts()
                .any(|fact| !matches!(fact, Fact::Document | Fact::Collection | Fact::Tenant)),
            sensitivities: Memo::default(),
            tags: ValueMemo::default(),
            shares: ValueMemo::default(),
            footing,
        }
    }

    #[inline(always)]
    pub fn allows(&self, row: Row<'_>) -> bool {
        let (shape, footing) = (row.layout.shape, &*self.footing);
        let mut verbs = row::verbs(shape.need, false);
        if shape.binds_resource() {
            let passes = match row::decider(
                shape,
                row.resource(Fact::Document, footing),
                row.resource(Fact::Collection, footing),
            ) {
                None => false,
                Some(Decider::Collection(collection)) => footing.verdict(collection).contains(verbs),
                Some(Decider::Document(document, above)) => {
                    verbs = row::verbs(shape.need, true);
                    footing.verdict(document).contains(verbs)
                        && above.is_none_or(|above| footing.content.is_below(document, above))
                }
            };
            if !passes {
                return false;
            }
        }
        self.capable_of.contains(verbs) && (!self.has_own_gates || self.own_gates_pass(row, verbs))
    }

    #[inline(never)]
    fn own_gates_pass(&self, row: Row<'_>, verbs: Permissions) -> bool {
        let (shape, who) = (row.layout.shape, &self.footing.who);
        let has_label = shape.binds(Fact::Compartment) || shape.binds(Fact::Sensitivity);
        (!has_label || self.label(row).is_some_and(|label| who.cleared_for(Some(label)).contains(verbs)))
            && row
                .get(Fact::AccessGroups)
                .is_none_or(|groups| self.tags(groups).is_some_and(|tags| tags.verbs().contains(verbs)))
            && (!shape.binds_sharing() || self.sharing_allows(row))
    }

    fn label(&self, row: Row<'_>) -> Option<Label> {
        let value = row.get(Fact::Sensitivity)?;
        let sensitivity = match value.enum_oid() {
            Some(oid) => self.sensitivities.get(&oid, || Sensitivity::exact(value.enum_label().as_bytes())),
            None => Sensitivity::exact(value.stored()?),
        };
        Some(Label {
            sensitivity: sensitivity?,
            compartment: self.footing.compartment(row.get(Fact::Compartment)?.key())?,
        })
    }

    fn tags(&self, groups: Value<'_>) -> Option<Tags> {
        let read =
            || groups.fold_groups(Tags::Untagged, |tags, group| tags.with(group, &self.footing.who.brings));
        if groups.is_array() { read() } else { self.tags.get(groups.stored()?, read) }
    }

    fn sharing_allows(&self, row: Row<'_>) -> bool {
        let (shape, access_control) = (row.layout.shape, row.get(Fact::AccessControl));
        let read = || share(&self.footing, &facts::sharing(access_control).unwrap_or_default());
        let share = || {
            access_control.and_then(Value::stored).map_or_else(read, |stored| self.shares.get(stored, read))
        };
        let is_copy =
            || shape.need == Need::Insert && caller::recipient().is_some_and(|user| row.is_owned_by(&user));
        let is_owner = row.is_owned_by(&self.footing.who.user.name) || is_copy();
        let allowed = row::sharing_allows(&self.footing.who, shape, &self.kind, is_owner, share);
        if allowed && shape.need == Need::Insert {
            let is_public = shape.binds(Fact::AccessControl) && written_sharing(row).is_public();
            require(&self.footing, &self.kind.create, "create this kind of row");
            if is_public {
                require_publishing(&self.footing, &self.kind);
            }
        }
        allowed
    }
}

fn share(footing: &Footing, sharing: &Sharing) -> Share {
    let who = &footing.who;
    sharing.share(who.is_member(), |principal_type, name| {
        let kind = match principal_type {
            PrincipalType::Group => EntityKind::Group,
            PrincipalType::Unit => EntityKind::Unit,
            PrincipalType::User | PrincipalType::Tenant => return name == &*who.user.name,
        };
        footing.directory.entity_id(who.tenant.id, kind, name.as_bytes()).is_some_and(|id| who.answers_to(id))
    })
}

/// The sharing of a row that is being written, which must be well formed.
pub fn written_sharing(row: Row<'_>) -> Sharing {
    facts::sharing(row.get(Fact::AccessControl))
        .unwrap_or_else(|malformed| error::malformed_sharing(&malformed))
}

pub fn require_publishing(footing: &Footing, kind: &Kind) {
    require(footing, &kind.publish, "make this kind of row public");
}

fn require(footing: &Footing, requirement: &Requirement, action: &str) {
    if !requirement.is_met(footing.who.is_admin(), |key| footing.directory.feature_level(&footing.who, key)) {
        error::kind_forbids(
            action,
            if let Requirement::Feature(key) = requirement { Some(key) } else { None },
        );
    }
}
