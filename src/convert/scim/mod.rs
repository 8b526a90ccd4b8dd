//! SCIM 2.0 (RFC 7643 and 7644): users, groups, list responses, and PATCH and DELETE requests.

mod patch;

use std::collections::{BTreeMap, BTreeSet};

use super::directory::{Directory, Names, is_external};
use super::document::{Document, Kind, Principal, User};
use super::node::{self, Node};
use super::pages;
use super::{Failure, Options};

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    if let Some(target) = options.target {
        return patch::convert(pages, target, document);
    }
    let (mut listing, mut directory, mut members) =
        (Listing::default(), Directory::default(), BTreeMap::new());
    let (mut has_list, mut single_resources) = (false, 0);
    pages::for_each(pages, document, |page, document| {
        let resources = if page.has("Operations") || patch::is_delete(page) {
            return Err(
                "the request does not say what it changes: pass target => 'user:<id>' or 'group:<id>'"
                    .to_owned(),
            );
        } else if page.has("Resources") || page.has("totalResults") {
            has_list = true;
            listing.add(page, document);
            page.list("Resources")
        } else if page.has("id") {
            single_resources += 1;
            vec![page.clone()]
        } else {
            return Err(pages::unexpected(page, "a list response, or a user or a group with \"id\""));
        };
        for resource in &resources {
            match (resource.id("id"), kind_of(resource, document)) {
                (None, _) => document.skip(&resource.path, "the resource has no usable id"),
                (_, None) => document.skip(&resource.path, "the resource is neither a user nor a group"),
                (Some(id), Some(Kind::User)) => directory.add_user(read_user(resource, &id), document),
                (Some(id), Some(_)) => {
                    let group = directory.group(&id, &resource.path);
                    group.names = group_names(resource);
                    // An empty list is a statement. One that is absent may have been excluded by the request.
                    group.start_list(resource.has("members"));
                    members.insert(id, resource.list("members").iter().map(Member::read).collect::<Vec<_>>());
                }
            }
        }
        Ok(())
    })?;
    listing.finish(document);
    document.pushed = !has_list && single_resources == 1 && !options.complete;
    for (id, listed) in &members {
        let Some(group) = directory.groups.get_mut(id) else { continue };
        for member in listed {
            match member {
                Ok(member) => {
                    let is_group = members.contains_key(&member.id)
                        && !document.users.contains_key(&member.id)
                        && member.id != *id;
                    group.has_untyped_members |=
                        member.kind.is_none() && !is_group && !document.users.contains_key(&member.id);
                    group
                        .members
                        .insert(member.principal(if is_group { Kind::Group } else { Kind::User }), true);
                }
                Err(reason) => group.refuse(reason),
            }
        }
    }
    directory.write(document);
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
        if total == Some(0) && !document.incomplete {
            let reason =
                "an empty list does not say whether it is of users or of groups, so it prunes nothing";
            document.add_note(&page.path, reason, None);
        }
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
fn kind_of(resource: &Node<'_>, document: &mut Document) -> Option<Kind> {
    let schemas = resource.list("schemas");
    let core = schemas.iter().filter_map(|schema| {
        schema.value.as_str()?.to_ascii_lowercase().strip_prefix(CORE_SCHEMAS).map(str::to_owned)
    });
    let stated: Vec<String> =
        core.chain(resource.get("meta").map(|meta| meta.word("resourceType"))).collect();
    match stated.iter().find(|word| !word.is_empty()) {
        Some(word) => kind_named(word),
        None if resource.has("userName") || resource.has("active") => Some(Kind::User),
        None if resource.mentions("members") => Some(Kind::Group),
        None if resource.has("displayName") && !resource.has("name") && !resource.has("emails") => {
            document.missing_part(&resource.path, "the resource is taken for a group, and may be a user");
            Some(Kind::Group)
        }
        None => None,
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

const EXTERNAL_ID: &str = "externalId";
const ACCOUNT_ID: &str = "atlassianAccountId";
const WORK_ADDRESS: &str = "emails.work";

/// An attribute that is left out has no value, so every name is written, even as none. Only `active` and `userType` are kept.
fn read_user(resource: &Node<'_>, id: &str) -> User {
    let (email, addresses) = addresses(resource.list("emails"));
    let names = ["userName", EXTERNAL_ID].map(|attribute| resource.text(attribute).unwrap_or_default());
    let known_as: Vec<_> =
        addresses.iter().map(|(_, address)| address.as_str()).chain(resource.text("userName")).collect();
    let is_invited =
        names.iter().any(|name| is_invited(name, &known_as)) || known_as.iter().any(|name| is_external(name));
    let guest = guest(resource.text("userType"), is_invited);
    let Ok(enabled) = resource.get("active").map(|active| active.as_flag().ok_or(())).transpose() else {
        return User { guest: guest.filter(|guest| *guest), ..User::refused(id, BAD_ACTIVE) };
    };
    let extensions = resource.value.as_object().into_iter().flat_map(|fields| fields.values());
    let accounts = extensions.filter_map(|value| Node { value, path: String::new() }.id(ACCOUNT_ID));
    // Other systems know the user by a UUID of the directory's. A shorter id might be another user's externalId.
    let aliases = (accounts.map(|name| (ACCOUNT_ID, name)))
        .chain(resource.id(EXTERNAL_ID).map(|name| (EXTERNAL_ID, name)))
        .chain(node::is_uuid(id).then(|| ("id", id.to_owned())))
        .map(|(attribute, name)| (attribute.to_owned(), alias(&name)));
    let addresses = addresses.into_iter().map(|(attribute, address)| (attribute, Principal::Email(address)));
    let user = User { uid: Some(id.to_owned()), email: Some(email), enabled, guest, ..User::new(id) };
    Names::whole(aliases.chain(addresses)).give(user)
}

fn alias(name: &str) -> Principal {
    Principal::Alias(node::shared_name(name))
}

/// The user's own email, and every address with its attribute.
///
/// The own one is the work address, which a PATCH replaces; or else one that is primary or has no type.
fn addresses(mut emails: Vec<Node<'_>>) -> (Option<String>, Vec<(String, String)>) {
    emails
        .sort_by_key(|email| (email.word("type") != "work", !email.is_true("primary"), email.is_set("type")));
    let (mut own, mut all) = (None, Vec::new());
    for (email, address) in emails.iter().filter_map(|email| Some((email, address(email)?))) {
        let of_type = email.word("type");
        let is_own = all.is_empty() && (["work", ""].contains(&of_type.as_str()) || email.is_true("primary"));
        if is_own {
            own = Some(address.clone());
        }
        all.push((
            if is_own && of_type.is_empty() { WORK_ADDRESS.to_owned() } else { address_attribute(&of_type) },
            address,
        ));
    }
    (own, all)
}

fn address_attribute(of_type: &str) -> String {
    format!("emails.{}", if node::is_name(of_type) { of_type } else { "" })
}

fn address(email: &Node<'_>) -> Option<String> {
    email.email("value").or_else(|| email.as_email())
}

/// Entra names a guest `vi_partner.example#EXT#`, after their address. A mapping may strip the mark and keep the rest.
fn is_invited(name: &str, addresses: &[&str]) -> bool {
    let local = name.split('@').next().unwrap_or_default();
    let gave_it =
        |address: &&str| address.contains('@') && address.replace('@', "_").eq_ignore_ascii_case(local);
    is_external(name) || addresses.iter().any(gave_it)
}

/// Entra can make a member of someone who was invited, and says so with the type `Member`.
fn guest(user_type: Option<&str>, is_invited: bool) -> Option<bool> {
    match user_type.unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        "guest" => Some(true),
        "member" => Some(false),
        "" => is_invited.then_some(true),
        _ => Some(is_invited),
    }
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

fn group_names(resource: &Node<'_>) -> Names {
    let emails = [resource.list("emails"), resource.list("email")].concat();
    let addresses = emails.iter().filter_map(address).map(|address| ("emails", Principal::Group(address)));
    Names::whole(
        addresses.chain(resource.get(EXTERNAL_ID).and_then(global_name).map(|name| (EXTERNAL_ID, name))),
    )
}

/// An externalId by which content can name a group. Any other might be the id of a different group.
fn global_name(external_id: Node<'_>) -> Option<Principal> {
    let id = external_id.as_id()?;
    let name = node::email(&id)
        .or_else(|| (node::is_uuid(&id) || id.starts_with("S-1-")).then(|| node::shared_name(&id)));
    name.map(Principal::Group)
}
