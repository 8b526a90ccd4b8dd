//! SCIM 2.0 (RFC 7643 and 7644): users, groups, list responses and PATCH requests.

mod patch;

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Document, Group, Kind, Principal, User, as_set};
use super::node::{self, Node};
use super::pages;
use super::{Failure, Options};
use crate::pg::may_stop;

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    if let Some(target) = options.target {
        return patch::convert(pages, target, document);
    }
    let (mut listing, mut groups) = (Listing::default(), BTreeMap::new());
    pages::for_each(pages, document, |page, document| {
        let resources = if page.has("Operations") {
            return Err(
                "a PATCH does not say what it changes: pass target => 'user:<id>' or 'group:<id>'".to_owned()
            );
        } else if page.has("Resources") || page.has("totalResults") {
            listing.add(page, document);
            page.list("Resources")
        } else if page.has("id") {
            vec![page.clone()]
        } else {
            return Err(pages::unexpected(page, "a list response, or a user or a group with \"id\""));
        };
        for resource in &resources {
            match (resource.id("id"), kind_of(resource)) {
                (None, _) => document.skip(&resource.path, "the resource has no usable id"),
                (_, None) => document.skip(&resource.path, "the resource is neither a user nor a group"),
                (Some(id), Some(Kind::User)) => {
                    let user = read_user(resource, &id).unwrap_or_else(|reason| User::refused(&id, reason));
                    document.users.insert(id, user);
                }
                (Some(id), Some(_)) => _ = groups.insert(id, ListedGroup::read(resource)),
            }
        }
        Ok(())
    })?;
    listing.finish(document);
    write_groups(&groups, document);
    Ok(())
}

/// Follows one list response after another. Each is whole when it has as many different resources as it says.
#[derive(Default)]
struct Listing {
    total: Option<u64>,
    seen: BTreeSet<String>,
    last_path: String,
}

impl Listing {
    fn add(&mut self, page: &Node<'_>, document: &mut Document) {
        let total = page.count("totalResults");
        let follows_on =
            page.count("startIndex").is_none_or(|start| start.max(1) == self.seen.len() as u64 + 1);
        if total.is_none() || self.total.is_some_and(|earlier| Some(earlier) != total) || !follows_on {
            document.missing_part(
                &page.path,
                "startIndex and totalResults do not follow on from the pages before",
            );
        }
        self.seen.extend(page.list("Resources").iter().filter_map(|resource| resource.id("id")));
        (self.total, self.last_path) = (total, page.path.clone());
        if total == Some(self.seen.len() as u64) {
            *self = Self::default();
        }
    }

    fn finish(self, document: &mut Document) {
        if let Some(total) = self.total {
            document.missing_part(
                &self.last_path,
                &format!("the pages hold {} of {total} resources", self.seen.len()),
            );
        }
    }
}

/// Resources in a list may leave out their schemas.
fn kind_of(resource: &Node<'_>) -> Option<Kind> {
    let schemas = resource.list("schemas");
    let core = schemas.iter().filter_map(|schema| {
        schema.value.as_str()?.to_ascii_lowercase().strip_prefix(CORE_SCHEMAS).map(str::to_owned)
    });
    let stated: Vec<String> =
        core.chain(resource.get("meta").map(|meta| meta.word("resourceType"))).collect();
    match stated.iter().find(|word| !word.is_empty()) {
        Some(word) => kind_named(word),
        None if resource.has("userName") || resource.has("active") => Some(Kind::User),
        None => resource.mentions("members").then_some(Kind::Group),
    }
}

const CORE_SCHEMAS: &str = "urn:ietf:params:scim:schemas:core:2.0:";

fn kind_named(word: &str) -> Option<Kind> {
    match word {
        "user" | "users" => Some(Kind::User),
        "group" | "groups" => Some(Kind::Group),
        _ => None,
    }
}

const BAD_ACTIVE: &str = "active is neither true nor false";

/// An attribute that is left out has no value, so every name is written, even as none. Only `active` and `userType` are kept.
fn read_user(resource: &Node<'_>, id: &str) -> Result<User, &'static str> {
    let enabled = resource.get("active").map(|active| active.as_flag().ok_or(BAD_ACTIVE)).transpose()?;
    // The work address is the user's own email, because that is the one that a PATCH replaces.
    let mut emails = resource.list("emails");
    emails.sort_by_key(|email| (email.word("type") != "work", !email.is_true("primary")));
    let mut addresses = emails.iter().filter_map(address);
    let email = addresses.next();
    let others: Vec<_> =
        addresses.filter(|address| Some(address) != email.as_ref()).map(Principal::Email).collect();

    let extensions = resource.value.as_object().into_iter().flat_map(|fields| fields.values());
    let accounts =
        extensions.filter_map(|value| Node { value, path: String::new() }.id("atlassianAccountId"));
    // Other systems know the user by a UUID of the directory's. A shorter id might be another user's externalId.
    let names = accounts.chain(resource.id("externalId")).chain(node::is_uuid(id).then(|| id.to_owned()));
    Ok(User {
        uid: Some(id.to_owned()),
        email: Some(email),
        aliases: Some(as_set(names.map(|name| Principal::Alias(node::shared_name(&name))).chain(others))),
        enabled,
        guest: resource.get("userType").map(|user_type| is_guest(&user_type)),
        ..User::new(id)
    })
}

fn address(email: &Node<'_>) -> Option<String> {
    email.email("value").or_else(|| email.as_email())
}

fn is_guest(user_type: &Node<'_>) -> bool {
    user_type.value.as_str().is_some_and(|word| word.trim().eq_ignore_ascii_case("guest"))
}

/// A member, whose kind the source need not state.
struct Member {
    id: String,
    kind: Option<Kind>,
}

impl Member {
    fn read(member: &Node<'_>) -> Result<Self, &'static str> {
        let id = member.id("value").ok_or("a member has no usable value")?;
        let kind = match member.word("type").as_str() {
            "" => member.word("$ref").rsplit('/').nth(1).and_then(kind_named),
            word => Some(kind_named(word).ok_or("a member is neither a user nor a group")?),
        };
        Ok(Self { id, kind })
    }

    fn principal(&self, otherwise: Kind) -> Principal {
        match self.kind.unwrap_or(otherwise) {
            Kind::Group => Principal::Group(self.id.clone()),
            _ => Principal::User(self.id.clone()),
        }
    }
}

struct ListedGroup {
    path: String,
    /// A member that is left out would escape the group's denies, so one that cannot be read refuses the group.
    members: Result<Vec<Member>, &'static str>,
    other_names: Vec<String>,
}

impl ListedGroup {
    fn read(resource: &Node<'_>) -> Self {
        let emails = [resource.list("emails"), resource.list("email")].concat();
        let names = resource.id("externalId").and_then(|id| global_name(&id)).into_iter();
        Self {
            path: resource.path.clone(),
            members: resource.list("members").iter().map(Member::read).collect(),
            other_names: as_set(names.chain(emails.iter().filter_map(address))),
        }
    }
}

/// An externalId by which content can name a group. Any other might be the id of a different group.
fn global_name(id: &str) -> Option<String> {
    node::email(id).or_else(|| (node::is_uuid(id) || id.starts_with("S-1-")).then(|| node::shared_name(id)))
}

/// Each other name of a group is a second group, whose only member is the first.
fn write_groups(groups: &BTreeMap<String, ListedGroup>, document: &mut Document) {
    for (id, listed) in groups {
        let principal = |member: &Member| {
            let is_group = groups.contains_key(&member.id)
                && !document.users.contains_key(&member.id)
                && member.id != *id;
            member.principal(if is_group { Kind::Group } else { Kind::User })
        };
        let group = match &listed.members {
            Ok(members) => Group {
                uid: Some(id.clone()),
                members: Some(as_set(members.iter().map(principal))),
                ..Group::new(id)
            },
            Err(reason) => Group::refused(id, reason),
        };
        document.groups.insert(id.clone(), group);
    }
    for (id, listed) in groups {
        for name in listed.other_names.iter().filter(|name| *name != id) {
            may_stop();
            if groups.contains_key(name) {
                document.note(
                    &listed.path,
                    (Kind::Group, id),
                    "another group has its externalId or email as an id, so that name is not used",
                );
            } else if let Some(taken) = document.groups.get_mut(name) {
                *taken = Group::refused(name, "two groups have this externalId or email");
            } else {
                let members = Some(vec![Principal::Group(id.clone())]);
                document.groups.insert(name.clone(), Group { members, ..Group::new(name) });
            }
        }
    }
}
