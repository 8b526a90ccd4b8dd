//! The rules for a row of a protected table. Every bound fact must pass.

use super::check_spec::{CheckSpec, Fact, Flag, Operation};
use super::features::Kind;
use super::keyword::keywords;
use super::permissions::Permissions;
use super::roles::Target;
use super::sharing::Share;
use super::user::Principal;

keywords!(
    /// What a row must pass, in order. `resource` is all the gates of the document or collection that decides it.
    RowGate, "gate", {
    Identity = "identity",
    Key = "key",
    References = "references",
    Tenant = "tenant",
    Capability = "capability",
    Resource = "resource",
    Label = "label",
    Tags = "tags",
    Sharing = "sharing",
});

/// What a name on a row turned out to mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Named<T> {
    /// Not bound, NULL or unregistered.
    Unknown,
    Dropped,
    Known(T),
}

impl<T> Named<T> {
    /// For a name that is registered.
    pub fn unless_dropped(live: Option<T>) -> Self {
        live.map_or(Self::Dropped, Self::Known)
    }

    pub fn known(self) -> Option<T> {
        if let Self::Known(found) = self { Some(found) } else { None }
    }

    pub fn as_ref(&self) -> Named<&T> {
        match self {
            Self::Unknown => Named::Unknown,
            Self::Dropped => Named::Dropped,
            Self::Known(found) => Named::Known(found),
        }
    }

    #[inline(always)]
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Named<U> {
        match self {
            Self::Unknown => Named::Unknown,
            Self::Dropped => Named::Dropped,
            Self::Known(found) => Named::Known(change(found)),
        }
    }
}

/// The resource that decides a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decider<T> {
    /// With the collection that it must lie below, if the row names one.
    Document(T, Option<T>),
    Collection(T),
}

/// Why a row's names hide it from everyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undecided {
    Dropped,
    NothingRegistered,
    DocumentUnregistered,
    /// A source fills the collection, and has not listed the document.
    DocumentUnlisted,
    /// The document cannot lie in a collection that does not exist.
    CollectionUnregistered,
}

/// `names_collection` tells an unregistered collection from none at all. `is_unlisted` says whether the row names a
/// document, in a collection that a source fills.
#[inline]
pub fn decider<T>(
    spec: CheckSpec,
    document: Named<T>,
    collection: Named<T>,
    names_collection: impl FnOnce() -> bool,
    is_unlisted: impl Fn(&T) -> bool,
) -> Result<Decider<T>, Undecided> {
    match (document, collection) {
        (Named::Dropped, _) | (_, Named::Dropped) => Err(Undecided::Dropped),
        (Named::Unknown, Named::Unknown) => Err(Undecided::NothingRegistered),
        (Named::Known(document), Named::Known(above)) => Ok(Decider::Document(document, Some(above))),
        (Named::Known(_), Named::Unknown) if names_collection() => Err(Undecided::CollectionUnregistered),
        (Named::Known(document), Named::Unknown) => Ok(Decider::Document(document, None)),
        (Named::Unknown, _) if spec.has(Flag::RequireRegistered) => Err(Undecided::DocumentUnregistered),
        (Named::Unknown, Named::Known(collection)) if is_unlisted(&collection) => {
            Err(Undecided::DocumentUnlisted)
        }
        (Named::Unknown, Named::Known(collection)) => Ok(Decider::Collection(collection)),
    }
}

/// The verbs that a statement needs on a row.
#[inline]
pub fn verbs(operation: Operation, document_decides: bool) -> Permissions {
    match operation {
        Operation::Read => Permissions::READ,
        Operation::List => Permissions::LIST,
        Operation::Insert if document_decides => Permissions::READ | Permissions::WRITE,
        Operation::Insert => Permissions::INGEST,
        Operation::Update | Operation::Updated => Permissions::READ | Permissions::WRITE,
        Operation::Delete => Permissions::READ | Permissions::DELETE,
        Operation::Purge => Permissions::DELETE,
    }
}

/// Those of a statement's verbs that the row's own label and tags must pass. Adding a row reads nothing of it.
#[inline]
pub fn own_verbs(operation: Operation, verbs: Permissions) -> Permissions {
    if operation == Operation::Insert { verbs - Permissions::READ } else { verbs }
}

/// Whether a row is open to `who` only if it has a tag that the request brings. With no resource, label or sharing,
/// an untagged row is the whole tenant's, and a guest gets only what names them.
pub fn needs_tag(who: &Principal, spec: CheckSpec) -> bool {
    who.is_guest()
        && !who.is_admin()
        && !(spec.binds_resource() || spec.binds_sharing() || spec.binds(Fact::Compartment))
}

/// `read` or `list`, if the statement needs it on every row, whichever resource decides.
pub fn listed_verb(operation: Operation) -> Option<Permissions> {
    let needed = verbs(operation, true) & verbs(operation, false);
    [Permissions::READ, Permissions::LIST].into_iter().find(|verb| needed.contains(*verb))
}

/// What a table's rows count as, for the capability that each verb needs.
pub fn target(spec: CheckSpec) -> Target {
    match (spec.has(Flag::Graph), spec.has(Flag::OfCollections)) {
        (true, _) => Target::Graph,
        (_, true) => Target::Collection,
        _ => Target::Document,
    }
}

/// The verbs that pass the identity, tenant and capability gates on rows of this kind of check.
pub fn capable_of(who: &Principal, spec: CheckSpec) -> Permissions {
    let target = target(spec);
    let by_features = match target {
        _ if spec.binds_resource() || !spec.binds_sharing() => Permissions::empty(),
        Target::Graph => Permissions::READ | Permissions::LIST,
        _ => Permissions::all(),
    };
    Permissions::all_if(who.is_inside()) & who.request.verbs() & (who.capable_of(target) | by_features)
}

/// Whether a row's `access_control` and `owner` allow a statement. An insert has the further rules of its kind.
pub fn sharing_allows(
    who: &Principal,
    spec: CheckSpec,
    kind: &Kind,
    is_owner: bool,
    share: impl FnOnce() -> Share,
) -> bool {
    let shared = |least| spec.binds(Fact::AccessControl) && share() >= least;
    who.is_admin()
        || match spec.operation {
            Operation::Read | Operation::List => is_owner || shared(Share::Read),
            Operation::Insert => is_owner,
            Operation::Update | Operation::Delete | Operation::Purge => {
                !kind.admins_edit && (is_owner || shared(Share::Write))
            }
            // Who may change these two facts depends on the old row, so the guard trigger decides.
            Operation::Updated => true,
        }
}
