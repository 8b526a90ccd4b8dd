//! A user, and where they stand in one tenant.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::clearance::{Label, Scope};
use super::permissions::Permissions;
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

#[derive(Debug)]
pub struct User {
    pub id: Id,
    pub name: Box<str>,
    pub home: Rc<Tenant>,
    pub role: Role,
    pub enabled: bool,
    /// The user and everything that holds them, each with the member through which it does.
    pub principals: FxHashMap<Id, Id>,
    pub scopes: Vec<Scope>,
    /// The capabilities of each custom role held, with the role's tenant.
    pub custom_roles: Vec<(Id, Capabilities)>,
}

impl User {
    pub fn passes_wall(&self, tenant: &Tenant) -> bool {
        match self.role {
            _ if self.home.id == tenant.id => true,
            Role::SuperAdmin => true,
            Role::PartnerAdmin => tenant.partner.is_some() && tenant.partner == self.home.partner,
            _ => false,
        }
    }

    pub fn scope_opening(&self, label: Label) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.opens(label))
    }
}

/// The access groups that a request brings.
pub type AccessGroups = FxHashSet<Box<[u8]>>;

/// Everything about a request that the decision needs for content of one tenant.
#[derive(Debug)]
pub struct Principal {
    pub user: Rc<User>,
    pub brings: Rc<AccessGroups>,
    pub tenant: Rc<Tenant>,
    pub passes_wall: bool,
    pub capabilities: Capabilities,
    document_verbs: Permissions,
    collection_verbs: Permissions,
    graph_verbs: Permissions,
}

impl Principal {
    pub fn new(user: Rc<User>, brings: Rc<AccessGroups>, tenant: Rc<Tenant>) -> Self {
        let custom = user.custom_roles.iter().filter(|(owner, _)| *owner == tenant.id);
        let capabilities = custom.fold(tenant.capabilities_of(user.role), |all, (_, more)| all | *more);
        Self {
            passes_wall: user.passes_wall(&tenant),
            document_verbs: capabilities.verbs(Target::Document),
            collection_verbs: capabilities.verbs(Target::Collection),
            graph_verbs: capabilities.verbs(Target::Graph),
            capabilities,
            user,
            brings,
            tenant,
        }
    }

    /// The identity and tenant gates.
    pub fn is_inside(&self) -> bool {
        self.user.enabled && self.passes_wall
    }

    pub fn is_member(&self) -> bool {
        self.user.home.id == self.tenant.id
    }

    pub fn is_admin(&self) -> bool {
        self.is_inside() && self.user.role.skips_acls()
    }

    /// Whether an entry that names `principal` speaks of this user.
    pub fn answers_to(&self, principal: Id) -> bool {
        if principal == WHOLE_TENANT {
            self.is_member()
        } else {
            self.user.principals.contains_key(&principal)
        }
    }

    /// The verbs that pass the capability gate.
    pub fn capable_of(&self, target: Target) -> Permissions {
        match target {
            Target::Document => self.document_verbs,
            Target::Collection => self.collection_verbs,
            Target::Graph => self.graph_verbs,
        }
    }

    /// The verbs that pass the clearance gate. It binds an admin on `read` only.
    pub fn cleared_for(&self, label: Option<Label>) -> Permissions {
        if label.is_none_or(|label| self.user.scope_opening(label).is_some()) {
            Permissions::all()
        } else {
            Permissions::all_if(self.is_admin()) - Permissions::READ
        }
    }
}

/// How a request meets a set of access groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tags {
    #[default]
    Untagged,
    Brought,
    Missing,
}

impl Tags {
    /// Adds one group to the set.
    pub fn with(self, group: &[u8], brings: &AccessGroups) -> Self {
        if self == Self::Brought || brings.contains(group) { Self::Brought } else { Self::Missing }
    }

    /// The verbs that pass the access groups gate, which guards `read` only.
    pub fn verbs(self) -> Permissions {
        if self == Self::Missing { Permissions::all() - Permissions::READ } else { Permissions::all() }
    }
}
