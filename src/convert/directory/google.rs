//! Google's Admin SDK, Directory API: pages of `users.list`, `groups.list` and `members.list`, and single items.

use std::collections::BTreeMap;

use super::{Directory, Extent, ListedGroup, NEEDS_TARGET, Names};
use crate::convert::document::{Document, Kind, Principal, User};
use crate::convert::node::{self, Node};
use crate::convert::pages;
use crate::convert::{Failure, Options};

pub(super) const KINDS: &str = "admin#directory#";

/// A page with nothing on it has only its `kind`.
fn elements<'a>(page: &Node<'a>, field: &str) -> Option<Vec<Node<'a>>> {
    let is_page = page.has(field) && !page.has("id") || page.word("kind").strip_prefix(KINDS) == Some(field);
    is_page.then(|| page.list(field))
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    if let Some(target) = options.target {
        return convert_members(pages, target, options.complete, document);
    }
    let (mut directory, mut unfinished) = (Directory::default(), BTreeMap::new());
    pages::for_each(pages, document, |page, document| {
        let (kind, items) = items(page)?;
        unfinished.insert(kind, page.is_set("nextPageToken").then(|| page.path.clone()));
        for item in &items {
            match (item.id("id"), kind) {
                (None, _) => document.skip(&item.path, "the item has no usable id"),
                (Some(id), Kind::User) if item.is_set("deletionTime") => {
                    directory.remove(kind, &id, document)
                }
                (Some(id), Kind::User) => directory.add_user(read_user(item, &id), document),
                (Some(id), _) => read_group(item, directory.group(&id, &item.path)),
            }
        }
        Ok(())
    })?;
    for path in unfinished.values().flatten() {
        document.missing_part(path, "another page follows the last one given");
    }
    directory.write(document);
    unfinished.into_keys().for_each(|kind| document.has_listed(kind));
    Ok(())
}

fn items<'a>(page: &Node<'a>) -> Result<(Kind, Vec<Node<'a>>), String> {
    if let Some(users) = elements(page, "users") {
        return Ok((Kind::User, users));
    } else if let Some(groups) = elements(page, "groups") {
        return Ok((Kind::Group, groups));
    } else if elements(page, "members").is_some() || page.has("role") {
        return Err(NEEDS_TARGET.to_owned());
    }
    let kind = match page.word("kind").trim_start_matches(KINDS) {
        "user" => Kind::User,
        "group" => Kind::Group,
        "" if page.has("primaryEmail") && !page.has("alias") => Kind::User,
        "" if page.has("email") || page.has("members") => Kind::Group,
        _ => {
            return Err(pages::unexpected(page, "a page with \"users\" or \"groups\", or a user or a group"));
        }
    };
    Ok((kind, vec![page.clone()]))
}

/// Pages of `members.list`.
fn convert_members(
    pages: &str,
    target: &str,
    complete: bool,
    document: &mut Document,
) -> Result<(), Failure> {
    let (_, id) = super::target(target, &[Kind::Group])?;
    if id.contains('@') {
        return Err(super::invalid_target(
            target,
            "Name the group by its id, and not by its address.".to_owned(),
        ));
    }
    let (mut directory, mut has_next) = (Directory::default(), false);
    let group = directory.group(id, "$");
    pages::for_each(pages, document, |page, _| {
        let members =
            elements(page, "members").ok_or_else(|| pages::unexpected(page, "a page of members"))?;
        members.iter().for_each(|member| read_member(member, group));
        has_next = page.is_set("nextPageToken");
        Ok(())
    })?;
    group.extent =
        if complete && !has_next && !document.incomplete { Extent::All } else { Extent::Incomplete };
    document.incomplete = true;
    directory.write(document);
    Ok(())
}

/// An item's address and its aliases. A user's `emails` are not among them: nobody has verified those.
fn addresses(item: &Node<'_>, own: &'static str) -> Vec<(&'static str, String)> {
    let of = |field: &'static str| {
        let values =
            item.list(field).into_iter().flat_map(|part| elements(&part, field).unwrap_or(vec![part]));
        values.filter_map(move |value| Some((field, value.as_email().or_else(|| value.email("alias"))?)))
    };
    [own, "aliases", "nonEditableAliases"].into_iter().flat_map(of).collect()
}

/// A group cannot hold a tenant, but it can a domain. So each customer has one, in which all its users have an address.
fn customer_domain(customer: &str) -> String {
    format!("{}.customer.invalid", customer.to_ascii_lowercase())
}

fn read_user(item: &Node<'_>, id: &str) -> User {
    let guest = item.mentions("isGuestUser").then(|| item.is_set("isGuestUser"));
    let names = if guest == Some(true) {
        // A guest's own address is the host's, and would give them what is shared with that domain.
        let address = item.get("guestAccountInfo").and_then(|info| info.email("primaryGuestEmail"));
        address.map(|address| ("guestAccountInfo", address)).into_iter().collect()
    } else {
        addresses(item, "primaryEmail")
    };
    let email = names.first().map(|(_, address)| address.clone());
    let in_customer = item.id("customerId").filter(|_| guest != Some(true));
    let in_customer =
        in_customer.and_then(|customer| node::email(&format!("{id}@{}", customer_domain(&customer))));
    let names = names.into_iter().chain(in_customer.map(|address| ("customerId", address)));
    let names = names.map(|(field, address)| (field, Principal::Email(address)));
    let is_off = item.is_set("suspended") || item.is_set("archived");
    Names::whole(names.chain([("id", Principal::Alias(id.to_owned()))])).give(User {
        uid: Some(id.to_owned()),
        email: Some(email),
        enabled: (is_off || item.has("suspended")).then_some(!is_off),
        guest,
        ..User::new(id)
    })
}

fn read_group(item: &Node<'_>, group: &mut ListedGroup) {
    let names = addresses(item, "email").into_iter();
    group.names = Names::whole(names.map(|(field, address)| (field, Principal::Group(address))));
    let Some(given) = item.get("members") else {
        return group.start_list(item.count("directMembersCount") == Some(0));
    };
    let (mut members, mut is_whole) = (Vec::new(), true);
    for part in given.each() {
        if let Some(page) = elements(&part, "members") {
            members.extend(page);
            is_whole = !part.is_set("nextPageToken");
        } else {
            members.push(part);
        }
    }
    let count = item.count("directMembersCount").unwrap_or_default();
    group.start_list(is_whole && members.len() as u64 >= count);
    members.iter().for_each(|member| read_member(member, group));
}

/// A member from another organization is no user or group here, so each is named by its address as well.
fn read_member(member: &Node<'_>, group: &mut ListedGroup) {
    let (id, address) = (member.id("id"), member.email("email"));
    let names = match member.word("type").as_str() {
        "user" | "external" | "" => [id.map(Principal::User), address.map(Principal::Email)],
        "group" => [id.map(Principal::Group), address.map(Principal::Group)],
        "customer" => [
            id.map(|id| customer_domain(&id)).filter(|domain| node::is_name(domain)).map(Principal::Domain),
            None,
        ],
        _ => return group.refuse("a member's type is not USER, GROUP or CUSTOMER"),
    };
    if names.iter().all(Option::is_none) {
        group.refuse("a member has no usable id or email");
    }
    group.members.extend(names.into_iter().flatten().map(|name| (name, true)));
}
