//! A user, and where they stand in one tenant.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::acl::AceType;
use super::clearance::{Label, Scope};
use super::permissions::Permissions;
use super::request::{RequestContext, Tags};
use super::roles::{Capabilities, Role, Target};
use super::{Id, WHOLE_TENANT};

#[derive(Clone, Debug)]
pub struct Tenant {
    pub id: Id,
    pub name: Box<str>,
    pub partner: Option<Box<str>>,
    /// Built-in roles whose capabilities an operator has changed here.
    pub changed_roles: Vec<(Role, Capabilities)>,
}

impl Tenant {
    pub fn capabilities_of(&self, role: Role) -> Capabilities {
        let changed = self.changed_roles.iter().find(|(changed, _)| *changed == role);
        changed.map_or(role.usual_capabilities(), |(_, capabilities)| *capabilities)
    }
}

/// A user's place in one tenant.
#[derive(Clone, Copy, Debug)]
pub struct Seat {
    pub role: Role,
    pub is_guest: bool,
}

#[derive(Debug)]
pub struct User {
    pub id: Id,
    pub name: Box<str>,
    pub home: Rc<Tenant>,
    pub role: Role,
    pub is_guest: bool,
    /// The other tenants that have admitted the user.
    pub admissions: Vec<(Id, Seat)>,
    pub enabled: bool,
    /// Whether the last sync could not apply the user, who then has no access.
    pub refused: bool,
    /// The user, their aliases and everything that holds them, each with the member through which it does.
    pub principals: FxHashMap<Id, Id>,
    /// Those of `principals` that a refused group, a lapsed membership or a former name leads to.
    /// They deny, and give nothing.
    pub denying_only: FxHashSet<Id>,
    /// Those of `principals` whose id rows still carry from an earlier holder. Sharing on rows does not match them.
    pub shadowed: FxHashSet<Id>,
    pub scopes: Vec<Scope>,
    /// The capabilities of each custom role held, with the role's tenant.
    pub custom_roles: Vec<(Id, Capabilities)>,
}

impl User {
    /// `None` if the user does not pass the tenant's wall. One who passes it by role alone is no member there.
    pub fn seat(&self, tenant: &Tenant) -> Option<Seat> {
        let admitted = self.admissions.iter().find(|(id, _)| *id == tenant.id).map(|(_, seat)| *seat);
        let by_role = Seat { role: self.role, is_guest: admitted.is_none_or(|seat| seat.is_guest) };
        match self.role {
            role if self.home.id == tenant.id => Some(Seat { role, is_guest: self.is_guest }),
            Role::SuperAdmin => Some(by_role),
            Role::PartnerAdmin if tenant.partner.is_some() && tenant.partner == self.home.partner => {
                admitted.or(Some(by_role))
            }
            _ => admitted,
        }
    }

    pub fn is_admin_anywhere(&self) -> bool {
        self.role.skips_acls() || self.admissions.iter().any(|(_, seat)| seat.role.skips_acls())
    }

    /// The id by which rows name this user as their owner or in their sharing.
    pub fn name_on_rows(&self) -> Option<&str> {
        (!self.shadowed.contains(&self.id)).then_some(&self.name)
    }

    pub fn scope_opening(&self, label: Label) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.opens(label))
    }
}

/// Everything about a request that the decision needs for content of one tenant.
#[derive(Debug)]
pub struct Principal {
    pub user: Rc<User>,
    pub request: Rc<RequestContext>,
    pub tenant: Rc<Tenant>,
    pub role: Role,
    pub passes_wall: bool,
    pub capabilities: Capabilities,
    is_member: bool,
    is_guest: bool,
    /// The `access_group:` principals that the request brings.
    links: FxHashMap<Id, Tags>,
    document_verbs: Permissions,
    collection_verbs: Permissions,
    graph_verbs: Permissions,
}

impl Principal {
    pub fn new(
        user: Rc<User>,
        request: Rc<RequestContext>,
        tenant: Rc<Tenant>,
        links: FxHashMap<Id, Tags>,
    ) -> Self {
        let seat = user.seat(&tenant).filter(|_| request.tenant.is_none_or(|only| only == tenant.id));
        let role = seat.map_or(user.role, |seat| seat.role);
        let is_seated = user.home.id == tenant.id || user.admissions.iter().any(|(id, _)| *id == tenant.id);
        let custom = user.custom_roles.iter().filter(|(owner, _)| *owner == tenant.id);
        let capabilities = custom.fold(tenant.capabilities_of(role), |all, (_, more)| all | *more);
        let verbs = |target| capabilities.verbs(target) & request.verbs();
        Self {
            passes_wall: seat.is_some(),
            is_member: seat.is_some_and(|seat| !seat.is_guest),
            is_guest: is_seated && seat.is_some_and(|seat| seat.is_guest),
            document_verbs: verbs(Target::Document),
            collection_verbs: verbs(Target::Collection),
            graph_verbs: verbs(Target::Graph),
            role,
            capabilities,
            links,
            user,
            request,
            tenant,
        }
    }

    /// The identity and tenant gates.
    pub fn is_inside(&self) -> bool {
        self.user.enabled && self.passes_wall
    }

    pub fn is_member(&self) -> bool {
        self.is_member
    }

    /// Whether the user was let in as a guest. One who passes the wall by role alone is neither guest nor member.
    pub fn is_guest(&self) -> bool {
        self.is_guest
    }

    pub fn is_admin(&self) -> bool {
        self.is_inside() && self.role.skips_acls()
    }

    /// Whether `principal` counts in this user's favour.
    pub fn answers_to(&self, principal: Id) -> bool {
        if principal == WHOLE_TENANT {
            self.is_member
        } else {
            self.user.principals.contains_key(&principal) && !self.user.denying_only.contains(&principal)
        }
    }

    /// Whether an entry that names `principal` speaks of this request. A deny for the tenant speaks of everyone.
    pub fn matches(&self, principal: Id, ace_type: AceType, in_integration: bool) -> bool {
        let denies = ace_type == AceType::Deny;
        self.answers_to(principal)
            || (denies && (principal == WHOLE_TENANT || self.user.denying_only.contains(&principal)))
            || self
                .links
                .get(&principal)
                .is_some_and(|link| *link == Tags::Brought || denies || in_integration)
    }

    /// Every principal that an allow could reach the request through.
    pub fn allowable(&self) -> impl Iterator<Item = Id> {
        self.user.principals.keys().chain(self.links.keys()).copied().chain([WHOLE_TENANT])
    }

    /// The verbs that pass the capability gate.
    pub fn capable_of(&self, target: Target) -> Permissions {
        match target {
            Target::Document => self.document_verbs,
            Target::Collection => self.collection_verbs,
            Target::Graph => self.graph_verbs,
        }
    }

    /// The verbs that pass the clearance gate.
    pub fn cleared_for(&self, label: Option<Label>) -> Permissions {
        self.passing_mandatory(label.is_none_or(|label| self.user.scope_opening(label).is_some()))
    }

    /// The verbs that pass a label or a restriction, which binds an admin on `read` only.
    pub fn passing_mandatory(&self, is_met: bool) -> Permissions {
        if is_met { Permissions::all() } else { Permissions::all_if(self.is_admin()) - Permissions::READ }
    }
}
