//! The rules for a row of a protected table. Every bound fact must pass.

use super::features::Kind;
use super::permissions::Permissions;
use super::roles::Target;
use super::shape::{Fact, Flag, Need, Shape};
use super::sharing::Share;
use super::user::Standing;

/// What a name on a row turned out to mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Named<T> {
    /// Not bound, NULL or unregistered.
    Unknown,
    Dropped,
    Known(T),
}

/// The resource that decides a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decider<T> {
    /// With the collection that it must lie below, if the row names one.
    Document(T, Option<T>),
    Collection(T),
}

/// `None` hides the row from everyone.
#[inline]
pub fn decider<T>(shape: Shape, document: Named<T>, collection: Named<T>) -> Option<Decider<T>> {
    match (document, collection) {
        (Named::Dropped, _) | (_, Named::Dropped) | (Named::Unknown, Named::Unknown) => None,
        (Named::Known(document), Named::Known(above)) => Some(Decider::Document(document, Some(above))),
        (Named::Known(document), Named::Unknown) => Some(Decider::Document(document, None)),
        (Named::Unknown, Named::Known(_)) if shape.has(Flag::RequireRegistered) => None,
        (Named::Unknown, Named::Known(collection)) => Some(Decider::Collection(collection)),
    }
}

/// The verbs that a statement needs on a row.
#[inline]
pub fn verbs(need: Need, document_decides: bool) -> Permissions {
    match need {
        Need::Read => Permissions::READ,
        Need::List => Permissions::LIST,
        Need::Insert if document_decides => Permissions::WRITE,
        Need::Insert => Permissions::INGEST,
        Need::Update | Need::Updated => Permissions::READ | Permissions::WRITE,
        Need::Delete => Permissions::READ | Permissions::DELETE,
        Need::Purge => Permissions::DELETE,
    }
}

/// The verbs that pass gates 1 to 3 on rows of this shape.
pub fn capable_of(who: &Standing, shape: Shape) -> Permissions {
    let target = if shape.has(Flag::Graph) { Target::Graph } else { Target::Document };
    let by_features = match target {
        _ if shape.binds_resource() || !shape.binds_sharing() => Permissions::empty(),
        Target::Graph => Permissions::READ | Permissions::LIST,
        _ => Permissions::all(),
    };
    Permissions::all_if(who.is_inside()) & (who.capable_of(target) | by_features)
}

/// Whether a row's `access_control` and `owner` allow a statement. An insert has the further rules of its kind.
pub fn sharing_allows(
    who: &Standing,
    shape: Shape,
    kind: &Kind,
    is_owner: bool,
    share: impl FnOnce() -> Share,
) -> bool {
    let shared = |least| shape.binds(Fact::AccessControl) && share() >= least;
    who.is_admin()
        || match shape.need {
            Need::Read | Need::List => is_owner || shared(Share::Read),
            Need::Insert => is_owner,
            Need::Update | Need::Delete | Need::Purge => {
                !kind.admins_edit && (is_owner || shared(Share::Write))
            }
            // Who may change these two facts depends on the old row, so the guard trigger decides.
            Need::Updated => true,
        }
}
