//! Built-in roles and capabilities.

use super::keyword::{Keyword, keywords};
use super::permissions::Permissions;

keywords!(Role, "role", {
    TenantUser = "tenant_user",
    TenantViewer = "tenant_viewer",
    TenantAdmin = "tenant_admin",
    PartnerAdmin = "partner_admin",
    SuperAdmin = "super_admin",
});

impl Role {
    pub const DEFAULT: Self = Self::TenantViewer;

    pub fn skips_acls(self) -> bool {
        matches!(self, Self::SuperAdmin | Self::TenantAdmin)
    }

    pub fn crosses_tenants(self) -> bool {
        matches!(self, Self::SuperAdmin | Self::PartnerAdmin)
    }

    /// What the role can do in a tenant where no operator has changed it.
    pub fn usual_capabilities(self) -> Capabilities {
        match self {
            Self::TenantUser => Capabilities::empty(),
            Self::TenantViewer => Capabilities::VIEW | Capabilities::SEARCH,
            Self::TenantAdmin | Self::PartnerAdmin | Self::SuperAdmin => Capabilities::all(),
        }
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Capabilities: u8 {
        const VIEW = 1;
        const SEARCH = 2;
        const INGEST = 4;
        const MANAGE = 8;
        const GRAPH_EDIT = 16;
        const ACCESS = 32;
    }
}

impl Keyword for Capabilities {
    const NOUN: &'static str = "capability";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("view", Self::VIEW),
        ("search", Self::SEARCH),
        ("ingest", Self::INGEST),
        ("manage", Self::MANAGE),
        ("graph_edit", Self::GRAPH_EDIT),
        ("access", Self::ACCESS),
    ];
}

/// What a verb is applied to, which decides the capability that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Collection,
    Document,
    Graph,
}

impl Capabilities {
    /// The capabilities of which any one serves for `verb`.
    pub fn serving(verb: Permissions, target: Target) -> Self {
        match (verb, target) {
            (Permissions::READ, _) => Self::SEARCH,
            (Permissions::LIST, _) => Self::VIEW,
            (Permissions::WRITE | Permissions::DELETE | Permissions::INGEST, Target::Graph) => {
                Self::GRAPH_EDIT
            }
            (Permissions::WRITE | Permissions::DELETE, Target::Document) => Self::MANAGE | Self::INGEST,
            (Permissions::WRITE | Permissions::DELETE, Target::Collection) => Self::MANAGE,
            (Permissions::INGEST, _) => Self::INGEST,
            _ => Self::ACCESS,
        }
    }

    /// The verbs that these capabilities open.
    pub fn verbs(self, target: Target) -> Permissions {
        let verbs = (0..u8::BITS).map(|bit| Permissions::from_bits_retain(1 << bit));
        verbs.filter(|verb| self.intersects(Self::serving(*verb, target))).collect()
    }
}
