//! What the converters of users and groups have in common.

pub mod google;
pub mod graph;

use std::collections::{BTreeMap, BTreeSet};

use super::Failure;
use super::document::{Attributes, Document, Group, Kind, NameChange, Principal, Removed, User, as_set};
use super::node::{self, Node};
use crate::model::keyword::{Invalid, Keyword, quoted};
use crate::pg::may_stop;

/// Reads the argument `target`, which names something of one of these kinds.
pub fn target<'a>(target: &'a str, kinds: &[Kind]) -> Result<(Kind, &'a str), Failure> {
    let parts = target.split_once(':').filter(|(_, id)| node::is_name(id));
    let parsed = parts.and_then(|(kind, id)| Some((Kind::parse(kind).ok()?, id)));
    parsed.filter(|(kind, _)| kinds.contains(kind)).ok_or_else(|| {
        let forms: Vec<_> = kinds.iter().map(|kind| format!("{}:<id>", kind.word())).collect();
        invalid_target(target, format!("Use one of: {}.", forms.join(", ")))
    })
}

fn invalid_target(target: &str, hint: String) -> Failure {
    Failure::Argument(Invalid { problem: format!("invalid target {}", quoted(target)), hint })
}

/// A converter of content would take each user on such a page for a file.
pub fn refuse_as_content(page: &Node<'_>) -> Result<(), String> {
    let converter = if graph::kind_of_page(page).is_some() {
        "cc_from_graph_directory"
    } else if page.word("kind").starts_with(google::KINDS) {
        "cc_from_google_directory"
    } else {
        return Ok(());
    };
    Err(format!("these are users or groups: pass them to {converter}()"))
}

/// Whether a name has the mark that Entra gives to someone who was invited from another organization.
pub fn is_external(name: &str) -> bool {
    name.to_ascii_lowercase().contains("#ext#")
}

const NEEDS_TARGET: &str = "a page of members does not say whose they are: pass target => 'group:<id>'";

/// What a source says of the other names of a user or a group.
#[derive(Clone)]
pub enum Names {
    /// These are all.
    Whole(Attributes),
    Changed(Vec<NameChange>),
}

impl Default for Names {
    fn default() -> Self {
        Self::Changed(Vec::new())
    }
}

impl Names {
    pub fn whole<A: Into<String>>(names: impl IntoIterator<Item = (A, Principal)>) -> Self {
        let mut attributes = Attributes::new();
        for (attribute, name) in names {
            attributes.entry(attribute.into()).or_default().push(name);
        }
        Self::Whole(attributes.into_iter().map(|(attribute, names)| (attribute, as_set(names))).collect())
    }

    /// The names that it ends up giving.
    fn given(&self) -> Vec<Principal> {
        let changes = match self {
            Self::Whole(attributes) => return as_set(attributes.values().flatten().cloned()),
            Self::Changed(changes) => changes,
        };
        let mut given = BTreeMap::<&str, BTreeSet<&Principal>>::new();
        for change in changes {
            may_stop();
            let names = given.entry(&change.attribute).or_default();
            if change.op == "remove" {
                change.names.iter().for_each(|name| _ = names.remove(name));
                continue;
            } else if change.op != "add" {
                names.clear();
            }
            names.extend(&change.names);
        }
        as_set(given.into_values().flatten().cloned())
    }

    fn into_fields(self) -> (Option<Attributes>, Option<Vec<NameChange>>) {
        match self {
            Self::Whole(attributes) => (Some(attributes), None),
            Self::Changed(changes) => (None, Some(changes).filter(|changes| !changes.is_empty())),
        }
    }

    /// The user with these names. `user.email` is one of them, and the rest are aliases.
    pub fn give(self, user: User) -> User {
        let own = user.email.clone().flatten().map(Principal::Email);
        let aliases = matches!(self, Self::Whole(_))
            .then(|| self.given().into_iter().filter(|name| Some(name) != own.as_ref()).collect());
        let (attributes, name_changes) = self.into_fields();
        User { aliases, attributes, name_changes, ..user }
    }
}

/// How much a source says of a group's members.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Extent {
    /// Only who came and who left.
    #[default]
    Changes,
    All,
    /// It was to list them all, and has left some or all out.
    Incomplete,
}

#[derive(Default)]
pub struct ListedGroup {
    pub path: String,
    pub extent: Extent,
    /// Whether each principal that was named ends up as a member.
    pub members: BTreeMap<Principal, bool>,
    pub names: Names,
    /// A member that is left out would escape the group's denies, so one that cannot be read refuses the group.
    pub refusal: Option<String>,
    pub is_partial: bool,
    /// Some of those who are named as users may be groups.
    pub has_untyped_members: bool,
}

impl ListedGroup {
    pub fn refuse(&mut self, reason: &str) {
        self.refusal.get_or_insert_with(|| reason.to_owned());
    }

    /// Forgets the members named so far, because a list follows.
    pub fn start_list(&mut self, is_whole: bool) {
        self.members.clear();
        self.extent = if is_whole { Extent::All } else { Extent::Incomplete };
    }

    fn into_element(self, id: &str) -> Group {
        let those = |wanted: bool| -> Vec<Principal> {
            let members = self.members.iter().filter(|(_, is_member)| **is_member == wanted);
            members.map(|(name, _)| name.clone()).collect()
        };
        let (joined, left) = (those(true), those(false));
        let untyped_members = self.has_untyped_members.then_some(true);
        if let Some(reason) = &self.refusal {
            // The denies of a refused group reach these too.
            return Group { members: Some(joined), untyped_members, ..Group::refused(id, reason) };
        }
        let (attributes, name_changes) = self.names.into_fields();
        let group = Group {
            uid: (!self.is_partial).then(|| id.to_owned()),
            partial: self.is_partial.then_some(true),
            attributes,
            name_changes,
            untyped_members,
            ..Group::new(id)
        };
        let some = |members: Vec<Principal>| Some(members).filter(|members| !members.is_empty());
        match self.extent {
            Extent::Changes => Group { add_members: Some(joined), remove_members: some(left), ..group },
            Extent::All => Group { members: Some(joined), ..group },
            Extent::Incomplete => Group { members: some(joined), incomplete: Some(true), ..group },
        }
    }
}

/// The groups that the pages have listed so far, and what they have reported as deleted. The last mention wins.
#[derive(Default)]
pub struct Directory {
    pub groups: BTreeMap<String, ListedGroup>,
    removed: BTreeSet<Principal>,
}

impl Directory {
    pub fn add_user(&mut self, user: User, document: &mut Document) {
        self.removed.remove(&Principal::User(user.id.clone()));
        document.users.insert(user.id.clone(), user);
    }

    pub fn group(&mut self, id: &str, path: &str) -> &mut ListedGroup {
        self.removed.remove(&Principal::Group(id.to_owned()));
        let group = self.groups.entry(id.to_owned()).or_default();
        path.clone_into(&mut group.path);
        group
    }

    pub fn remove(&mut self, kind: Kind, id: &str, document: &mut Document) {
        if kind == Kind::User {
            document.users.remove(id);
            self.removed.insert(Principal::User(id.to_owned()));
        } else {
            self.groups.remove(id);
            self.removed.insert(Principal::Group(id.to_owned()));
        }
    }

    /// Each other name of a group is a second group, which holds the first.
    pub fn write(self, document: &mut Document) {
        let mut holders = BTreeMap::<String, Vec<Principal>>::new();
        for (id, group) in &self.groups {
            may_stop();
            if group.extent == Extent::Incomplete && group.refusal.is_none() {
                let reason = "its members are not all listed: any others that it had keep only its denies";
                document.note(&group.path, (Kind::Group, id), reason);
            }
            for name in group.names.given() {
                match name {
                    Principal::Group(name) if !self.groups.contains_key(&name) => {
                        holders.entry(name).or_default().push(Principal::Group(id.clone()));
                    }
                    Principal::Group(name) if name != *id => {
                        let reason = "another group has one of its names as an id, so that name is not used";
                        document.note(&group.path, (Kind::Group, id), reason);
                    }
                    _ => {}
                }
            }
        }
        for (name, holders) in holders {
            may_stop();
            let group = match holders.len() {
                // A group that had the name before may not be in these pages.
                1 => Group { incomplete: Some(true), ..Group::new(&name) },
                _ => Group::refused(&name, "several groups have this name"),
            };
            document.groups.insert(name, Group { members: Some(holders), ..group });
        }
        for (id, group) in self.groups {
            may_stop();
            let element = group.into_element(&id);
            document.groups.insert(id, element);
        }
        document.removed.extend(self.removed.iter().map(|gone| Removed { reference: gone.to_string() }));
    }
}
