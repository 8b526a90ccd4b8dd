//! The document that converters write. docs/sync.md describes its format.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Not;

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::Options;
use crate::model::acl::AceType;
use crate::model::keyword::{Keyword, keywords};
pub use crate::model::manifest::Outdated;
use crate::pg::{may_stop, sort};

keywords!(Kind, "kind", { User = "user", Group = "group", Collection = "collection", Document = "document" });

/// A field that is left out, null, or given.
type Patch<T> = Option<Option<T>>;

/// Notes past this number are left out.
const MAX_NOTES: usize = 10_000;

/// Sections are keyed by id, so that the last mention of a thing wins.
#[derive(Default, Serialize)]
pub struct Document {
    mirror: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) incomplete: bool,
    /// No page could be read, so this does not count as a sync.
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) unread: bool,
    /// The source sent this when something changed, and is not asked on a schedule.
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) pushed: bool,
    /// A `uid` means the same thing in every source, so what another source has under it has moved here.
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) global_uids: bool,
    /// Each item's `acl` includes what it inherits.
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) flattened: bool,
    /// Ids are paths, which may come to name something else.
    #[serde(skip_serializing_if = "Not::not")]
    pub(super) reusable_ids: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<String>,
    /// The caller named no source, so the converter has. Either value marks the source as a converter's.
    source_assumed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    stale_after: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    as_of: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) within: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty", serialize_with = "values")]
    pub(super) users: BTreeMap<String, User>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty", serialize_with = "values")]
    pub(super) groups: BTreeMap<String, Group>,
    /// The sections of `users` and `groups` that were listed whole, and have nothing.
    #[serde(flatten)]
    empty_sections: BTreeMap<String, [(); 0]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) collections: Option<Vec<Resource>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) documents: Option<Vec<Resource>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) removed: Vec<Removed>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<Note>,
    #[serde(skip)]
    claims_to_be_complete: bool,
}

fn values<T: Serialize, S: Serializer>(map: &BTreeMap<String, T>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(map.values())
}

impl Document {
    pub(super) fn new(options: Options<'_>) -> Self {
        Self {
            mirror: true,
            incomplete: !options.complete,
            source: options.source.map(str::to_owned),
            stale_after: options.stale_after.map(str::to_owned),
            as_of: options.as_of.map(str::to_owned),
            tenant: options.tenant.map(str::to_owned),
            claims_to_be_complete: options.complete,
            ..Self::default()
        }
    }

    /// Names the source, if the caller has not.
    pub(super) fn assume_source(&mut self, name: &str) {
        self.source_assumed = self.source.is_none();
        self.source.get_or_insert_with(|| name.to_owned());
    }

    /// Once all is read: a whole listing of users or of groups prunes them even if it has none.
    pub(super) fn has_listed(&mut self, kind: Kind) {
        let is_empty = if kind == Kind::User { self.users.is_empty() } else { self.groups.is_empty() };
        if is_empty && !self.incomplete {
            self.empty_sections.insert(format!("{}s", kind.word()), []);
        }
    }

    pub(super) fn remove(&mut self, kind: Kind, id: &str) {
        self.removed.push(Removed { reference: format!("{}:{id}", kind.word()) });
    }

    pub(super) fn add_note(&mut self, path: &str, reason: &str, about: Option<(Kind, &str)>) {
        may_stop();
        let (resource_type, resource_id) = about.map(|(kind, id)| (kind, id.to_owned())).unzip();
        let note = match self.notes.len() {
            ..MAX_NOTES => {
                Note { path: path.to_owned(), reason: reason.to_owned(), resource_type, resource_id }
            }
            MAX_NOTES => Note {
                path: "$".to_owned(),
                reason: "further notes are left out".to_owned(),
                ..Note::default()
            },
            _ => return,
        };
        self.notes.push(note);
    }

    pub(super) fn note(&mut self, path: &str, about: (Kind, &str), reason: &str) {
        self.add_note(path, reason, Some(about));
    }

    /// Something could not be read, so what is not listed may still exist.
    pub(super) fn skip(&mut self, path: &str, reason: &str) {
        self.incomplete = true;
        self.add_note(path, &format!("{reason}, so it is skipped and nothing is pruned"), None);
    }

    /// The listing is not whole. That is news only to a caller who said that it was.
    pub(super) fn missing_part(&mut self, path: &str, reason: &str) {
        self.incomplete = true;
        if self.claims_to_be_complete {
            self.add_note(path, &format!("{reason}, so nothing is pruned"), None);
        }
    }

    /// One of an item's lists has more pages.
    pub(super) fn cut_short(&mut self, path: &str, about: (Kind, &str)) {
        self.incomplete = true;
        self.note(
            path,
            about,
            "the list has more pages: only those named so far are let in, and nothing is pruned",
        );
    }
}

#[derive(Default, Serialize)]
struct Note {
    path: String,
    reason: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    resource_type: Option<Kind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    resource_id: Option<String>,
}

#[derive(Serialize)]
pub struct Removed {
    pub reference: String,
}

/// Declares an element of a section, which has an id and writes only the other fields that are set.
macro_rules! element {
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        #[derive(Clone, Default, Serialize)]
        pub struct $name {
            pub id: String,
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: $type,)+
        }

        impl $name {
            pub fn new(id: &str) -> Self {
                Self { id: id.to_owned(), ..Self::default() }
            }

            /// An element that `cc_apply` closes and reports.
            pub fn refused(id: &str, reason: &str) -> Self {
                Self { refused: Some(reason.to_owned()), ..Self::new(id) }
            }
        }
    };
}

/// The other names of a user or a group, by the attribute of the source that holds them.
pub type Attributes = BTreeMap<String, Vec<Principal>>;

/// A change to those names, which need not say what they were. docs/directories.md lists the operations.
#[derive(Clone, Serialize)]
pub struct NameChange {
    pub op: &'static str,
    pub attribute: String,
    /// The kind of name that the attribute holds, if it may hold one whose attribute is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<&'static str>,
    pub names: Vec<Principal>,
}

element!(User {
    partial: Option<bool>,
    uid: Option<String>,
    refused: Option<String>,
    email: Patch<String>,
    aliases: Option<Vec<Principal>>,
    enabled: Option<bool>,
    guest: Option<bool>,
    attributes: Option<Attributes>,
    name_changes: Option<Vec<NameChange>>,
});

element!(Group {
    partial: Option<bool>,
    uid: Option<String>,
    refused: Option<String>,
    members: Option<Vec<Principal>>,
    add_members: Option<Vec<Principal>>,
    remove_members: Option<Vec<Principal>>,
    incomplete: Option<bool>,
    untyped_members: Option<bool>,
    attributes: Option<Attributes>,
    name_changes: Option<Vec<NameChange>>,
});

element!(Resource {
    partial: Option<bool>,
    uid: Option<String>,
    refused: Option<String>,
    parent: Option<String>,
    collection: Option<String>,
    inherit_from_parent: Option<bool>,
    acl: Option<Vec<Entry>>,
    restricted_to: Patch<Vec<Principal>>,
    also_restricted_to: Option<Vec<Vec<Principal>>>,
    feed: Option<Told>,
});

/// What the pages of a drive tell of an item, besides its state. See `model::manifest::feed`.
#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Told {
    #[serde(skip_serializing_if = "Not::not")]
    pub reported: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub recheck: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outdated: Option<Outdated>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listed_on: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changed_on: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub had: Vec<Entry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub under: Option<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub top: bool,
}

impl Resource {
    /// A resource that takes nothing from above. With no `acl` it keeps its entries, and a new one is closed.
    pub fn standalone(id: &str) -> Self {
        Self { inherit_from_parent: Some(false), ..Self::new(id) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Principal {
    Tenant,
    User(String),
    Group(String),
    Email(String),
    Alias(String),
    Domain(String),
    AccessGroup(String),
}

impl Principal {
    /// Whether this is an address in one of the domains of a sorted list.
    pub fn is_in(&self, scopes: &[Self]) -> bool {
        let Self::Email(address) = self else { return false };
        let domain = address.rsplit_once('@').map(|(_, domain)| Self::Domain(domain.to_owned()));
        domain.is_some_and(|domain| scopes.binary_search(&domain).is_ok())
    }

    fn parts(&self) -> (&'static str, Option<&str>) {
        match self {
            Self::Tenant => ("tenant", None),
            Self::User(id) => ("user", Some(id)),
            Self::Group(id) => ("group", Some(id)),
            Self::Email(id) => ("email", Some(id)),
            Self::Alias(id) => ("alias", Some(id)),
            Self::Domain(id) => ("domain", Some(id)),
            Self::AccessGroup(id) => ("access_group", Some(id)),
        }
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            (kind, Some(id)) => write!(f, "{kind}:{id}"),
            (kind, None) => f.write_str(kind),
        }
    }
}

impl Serialize for Principal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Sorted, and without repeats.
pub fn as_set<T: Ord>(elements: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut set: Vec<T> = elements.into_iter().inspect(|_| may_stop()).collect();
    sort::in_place(&mut set, T::cmp);
    set.dedup();
    set
}

/// Converters mirror reading, and no other verb.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verbs {
    Read,
    /// For a folder. `read` there would open the rows of files that have not been listed yet.
    List,
}

impl Verbs {
    pub fn on(kind: Kind) -> Self {
        if kind == Kind::Document { Self::Read } else { Self::List }
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub ace_type: AceType,
    pub principal: Principal,
    pub verbs: Verbs,
    pub expires_at: Option<String>,
    /// Whether it is a copy of a folder's, if the source says.
    pub inherited: Option<bool>,
}

impl Entry {
    /// An entry with no end.
    pub fn new(ace_type: AceType, principal: Principal, verbs: Verbs) -> Self {
        Self { ace_type, principal, verbs, expires_at: None, inherited: None }
    }
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (principal_type, principal_id) = self.principal.parts();
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("principal_type", principal_type)?;
        principal_id.map(|id| map.serialize_entry("principal_id", id)).transpose()?;
        map.serialize_entry("ace_type", &self.ace_type)?;
        map.serialize_entry("permissions", if self.verbs == Verbs::Read { "read,list" } else { "list" })?;
        self.expires_at.as_ref().map(|time| map.serialize_entry("expires_at", time)).transpose()?;
        self.inherited.map(|mark| map.serialize_entry("inherited", &mark)).transpose()?;
        map.end()
    }
}
