//! Who belongs to a Google shared drive, and the restrictions that it sets on all its files.
//!
//! The restrictions lie on collections, so they hold whatever a file's own list says, and whenever it is listed.

use std::collections::{BTreeMap, BTreeSet};

use super::Options;
use super::document::{Document, Group, Kind, Principal, Resource, as_set};
use super::feed::{Feed, Place};
use super::node::Node;
use crate::pg::may_stop;

#[derive(Default)]
pub struct SharedDrive {
    members: BTreeSet<Principal>,
    /// Whether those are all that are known to be members, and not only some.
    has_all_members: bool,
    /// The domains of its organizers.
    domains: BTreeSet<String>,
    members_only: Option<bool>,
    domain_only: Option<bool>,
    path: String,
}

impl SharedDrive {
    /// A file's permissions show that these are members.
    pub fn add_members(&mut self, members: impl IntoIterator<Item = Principal>) {
        self.members.extend(members);
    }

    pub fn set_members(&mut self, members: impl IntoIterator<Item = Principal>, domains: BTreeSet<String>) {
        (self.members, self.has_all_members, self.domains) = (members.into_iter().collect(), true, domains);
    }

    /// A restriction that is left out stays as it is.
    pub fn read_restrictions(&mut self, drive: &Node<'_>) {
        let Some(restrictions) = drive.get("restrictions") else { return };
        let flag = |name| restrictions.has(name).then(|| restrictions.is_set(name));
        self.members_only = flag("driveMembersOnly").or(flag("teamMembersOnly")).or(self.members_only);
        self.domain_only = flag("domainUsersOnly").or(self.domain_only);
        self.path = restrictions.path.clone();
    }

    /// The domains that `domainUsersOnly` admits. The API does not say which the drive belongs to.
    fn own_domains(&self, options: Options<'_>) -> Vec<Principal> {
        let given = options.domain.unwrap_or_default().split([',', ' ']).filter(|name| !name.is_empty());
        let mut names = as_set(given.map(str::to_ascii_lowercase));
        if names.is_empty() && self.domains.len() == 1 {
            names.extend(self.domains.iter().cloned());
        }
        names.into_iter().map(Principal::Domain).collect()
    }

    fn write(self, id: &str, options: Options<'_>, feed: &mut Feed, document: &mut Document) {
        let name = format!("{id}/members");
        let members = vec![Principal::Group(name.clone())];
        let mut for_domain = Vec::new();
        if self.domain_only == Some(true) {
            for_domain = vec![self.own_domains(options)];
            if for_domain.iter().all(Vec::is_empty) {
                for_domain = vec![vec![Principal::Tenant], members.clone()];
                document.note(&self.path, (Kind::Collection, id), NO_DOMAIN);
            }
        }
        let mut lists = self.members_only.map(|is_on| Vec::from_iter(is_on.then_some(members)));
        let mut place = None;
        if id == options.collection {
            // Nothing can lie above it, so it has both restrictions, and loses them only when both are lifted.
            for_domain.extend(lists.into_iter().flatten());
            let are_lifted = self.members_only == Some(false) && self.domain_only == Some(false);
            lists = (are_lifted || !for_domain.is_empty()).then(|| as_set(for_domain));
        } else if !for_domain.is_empty() {
            // On a layer of its own, since a page may speak of either restriction alone.
            let layer = feed.folder(place.insert(format!("{id}|domain")));
            restrict(&mut layer.resource, for_domain);
        } else if self.domain_only == Some(false) {
            place = Some(options.collection.to_owned());
        }
        let drive = feed.folder(id);
        drive.place = Place::Drive(place);
        if let Some(lists) = lists {
            restrict(&mut drive.resource, lists);
        }
        let is_whole = self.has_all_members || !document.incomplete && !self.members.is_empty();
        let known = Some(as_set(self.members));
        let group = if is_whole {
            Group { members: known, ..Group::new(&name) }
        } else {
            Group { add_members: known, ..Group::new(&name) }
        };
        document.groups.insert(name, group);
    }
}

fn restrict(resource: &mut Resource, lists: Vec<Vec<Principal>>) {
    let mut lists = lists.into_iter();
    resource.restricted_to = Some(lists.next());
    resource.also_restricted_to = (lists.len() > 0).then(|| lists.collect());
}

const NO_DOMAIN: &str =
    "the drive's domain is not known, so only its members who are not guests are let in: pass domain";

pub fn write(
    drives: BTreeMap<String, SharedDrive>,
    options: Options<'_>,
    feed: &mut Feed,
    document: &mut Document,
) {
    feed.remove_contents();
    for (id, drive) in drives {
        may_stop();
        if !feed.is_removed(&id) {
            drive.write(&id, options, feed, document);
        }
    }
}
