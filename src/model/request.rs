//! What a request brings, and how far it reaches.

use rustc_hash::FxHashSet;

use super::Id;
use super::permissions::Permissions;

pub const MAX_ACCESS_GROUPS: usize = 10_000;

pub type AccessGroups = FxHashSet<Box<[u8]>>;

#[derive(Debug, Default)]
pub struct RequestContext {
    pub brings: AccessGroups,
    /// An integration, and the access groups that the request brings to that integration's content alone.
    pub confined: Option<(Id, AccessGroups)>,
    /// The one tenant that the request may reach.
    pub tenant: Option<Id>,
    pub read_only: bool,
}

impl RequestContext {
    /// Every access group, however far it counts.
    pub fn access_groups(&self) -> impl Iterator<Item = &[u8]> {
        self.brings.iter().chain(self.confined.iter().flat_map(|(_, groups)| groups)).map(|group| &**group)
    }

    pub fn integration(&self) -> Option<Id> {
        self.confined.as_ref().map(|(integration, _)| *integration)
    }

    /// How the request meets one access group.
    pub fn meets(&self, group: &[u8]) -> Tags {
        match &self.confined {
            _ if self.brings.contains(group) => Tags::Brought,
            Some((_, groups)) if groups.contains(group) => Tags::Confined,
            _ => Tags::Missing,
        }
    }

    /// The verbs that the request may use, if its user has them.
    pub fn verbs(&self) -> Permissions {
        if self.read_only { Permissions::VIEWER } else { Permissions::all() }
    }
}

/// How a request meets a set of access groups. That of a union is the greater of the two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tags {
    #[default]
    Untagged,
    Missing,
    /// Brought, if the content is the integration's.
    Confined,
    Brought,
}

impl Tags {
    /// The verbs that pass the access groups gate, which guards `read` only.
    pub fn verbs(self, in_integration: impl FnOnce() -> bool) -> Permissions {
        let passes = self != Self::Missing && (self != Self::Confined || in_integration());
        if passes { Permissions::all() } else { Permissions::all() - Permissions::READ }
    }
}
