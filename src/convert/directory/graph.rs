//! Microsoft Graph: pages of `/users` and `/groups`, their `delta` forms, and the members and owners of groups.

use std::collections::BTreeMap;

use super::{Directory, Extent, ListedGroup, NEEDS_TARGET, Names, is_external};
use crate::convert::document::{Document, Kind, NameChange, Principal, User};
use crate::convert::node::{self, Node};
use crate::convert::pages::{self, Listing, Paging};
use crate::convert::{Failure, Options};

const VALUES: Paging = Paging { elements: "value", has_next: |page| page.is_set("@odata.nextLink") };

/// `$expand` stops at one of these numbers of members, and does not say so.
const EXPANSION_LIMITS: [usize; 2] = [20, 100];

/// The properties that hold names. Few listings select the last.
const NAMING: [&str; 5] =
    ["mail", "userPrincipalName", "proxyAddresses", "onPremisesSecurityIdentifier", "securityIdentifier"];

const NEEDS_FIELDS: &str =
    "the listing does not say whether it is disabled or a guest: $select accountEnabled and userType";

/// What a page says of its items.
#[derive(Clone, Copy)]
struct Page {
    kind: Option<Kind>,
    is_delta: bool,
    /// Whether it is part of a delta that began with no token. That leaves out only what has no value.
    is_first_delta: bool,
    is_expanded: bool,
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    if let Some(target) = options.target {
        return convert_members(pages, target, options.complete, document);
    }
    let (mut directory, mut users) = (Directory::default(), BTreeMap::new());
    // Users and groups may come in one call, and each listing needs its own last page.
    let (mut listings, mut has_first_delta) = (BTreeMap::new(), false);
    pages::for_each(pages, document, |body, document| {
        let (context, next) = (context(body), body.word("@odata.nextLink"));
        let is_delta = body.has("@odata.deltaLink") || next.contains("delta?") || next.contains("delta()");
        if context.starts_with("directoryobjects") && !is_delta && !body.has("id") {
            return Err(NEEDS_TARGET.to_owned());
        }
        let page = Page {
            kind: kind_of_page(body),
            is_delta,
            is_first_delta: is_delta && options.complete,
            is_expanded: context.contains("members(") || context.contains("owners("),
        };
        has_first_delta |= page.is_first_delta;
        for item in listings.entry(page.kind).or_insert_with(|| Listing::new(VALUES)).items(body)? {
            let Some(id) = item.id("id").map(|id| node::shared_name(&id)) else {
                document.skip(&item.path, "the item has no usable id");
                continue;
            };
            let kind = kind_of(&item, page);
            if item.has("@removed") || item.is_set("deletedDateTime") {
                users.remove(&id);
                remove(kind, &id, &mut directory, document);
            } else if kind == Some(Kind::User) {
                users.entry(id).or_insert_with(ListedUser::default).read(&item, page);
            } else if kind == Some(Kind::Group) {
                read_group(&item, &id, page, &mut directory);
            } else if !is_other_object(&item) {
                document.skip(&item.path, "the item is neither a user nor a group");
            }
        }
        Ok(())
    })?;
    let kinds: Vec<_> = listings.keys().flatten().copied().collect();
    listings.into_values().for_each(|listing| listing.finish(document));
    for (id, user) in users {
        directory.add_user(user.into_element(&id), document);
    }
    if document.incomplete {
        // In a first delta, a group's members may go on in the page that is missing.
        let whole =
            directory.groups.values_mut().filter(|group| has_first_delta && group.extent == Extent::All);
        whole.for_each(|group| group.extent = Extent::Incomplete);
    }
    directory.write(document);
    kinds.into_iter().for_each(|kind| document.has_listed(kind));
    Ok(())
}

/// Pages of `/groups/{id}/members`, or of `/owners` for the group `<id>_o`.
fn convert_members(
    pages: &str,
    target: &str,
    complete: bool,
    document: &mut Document,
) -> Result<(), Failure> {
    let (_, id) = super::target(target, &[Kind::Group])?;
    let id =
        id.strip_suffix("_o").map_or_else(|| node::shared_name(id), |id| owners_of(&node::shared_name(id)));
    let (mut directory, mut listing) = (Directory::default(), Listing::new(VALUES));
    let group = directory.group(&id, "$");
    pages::for_each(pages, document, |page, _| {
        listing.items(page)?.iter().for_each(|member| read_member(member, group));
        Ok(())
    })?;
    listing.finish(document);
    group.extent = if complete && !document.incomplete { Extent::All } else { Extent::Incomplete };
    document.incomplete = true;
    directory.write(document);
    Ok(())
}

/// The name that SharePoint gives to the owners of a Microsoft 365 group.
fn owners_of(group: &str) -> String {
    format!("{group}_o")
}

fn remove(kind: Option<Kind>, id: &str, directory: &mut Directory, document: &mut Document) {
    if kind != Some(Kind::Group) {
        directory.remove(Kind::User, id, document);
    }
    if kind != Some(Kind::User) {
        directory.remove(Kind::Group, id, document);
        directory.remove(Kind::Group, &owners_of(id), document);
    }
}

/// The end of `@odata.context`, such as `users(id,mail)`.
fn context(page: &Node<'_>) -> String {
    page.word("@odata.context").split_once('#').map(|(_, set)| set.to_owned()).unwrap_or_default()
}

/// `users(id,mail)` and `users/$entity` are users. `users('id')/drive/root/children` is not.
pub(super) fn kind_of_page(page: &Node<'_>) -> Option<Kind> {
    let context = context(page);
    let (set, path) = context.split_once('/').unwrap_or((&context, ""));
    match (set.split('(').next()?, path) {
        ("users", "" | "$entity" | "$delta") => Some(Kind::User),
        ("groups", "" | "$entity" | "$delta") => Some(Kind::Group),
        _ => None,
    }
}

fn stated_type(item: &Node<'_>) -> String {
    item.word("@odata.type").rsplit('.').next().unwrap_or_default().to_owned()
}

/// Such things read nothing here, and hold nobody.
fn is_other_object(item: &Node<'_>) -> bool {
    ["device", "orgcontact"].contains(&stated_type(item).as_str())
}

fn kind_of(item: &Node<'_>, page: Page) -> Option<Kind> {
    const OF_USERS: [&str; 3] = ["userPrincipalName", "accountEnabled", "userType"];
    const OF_GROUPS: [&str; 7] = [
        "members",
        "members@delta",
        "owners",
        "owners@delta",
        "groupTypes",
        "securityEnabled",
        "mailEnabled",
    ];
    let has_any = |fields: &[&str]| fields.iter().any(|field| item.mentions(field));
    match stated_type(item).as_str() {
        "user" => Some(Kind::User),
        "group" => Some(Kind::Group),
        "" => page
            .kind
            .or(has_any(&OF_USERS).then_some(Kind::User))
            .or(has_any(&OF_GROUPS).then_some(Kind::Group)),
        _ => None,
    }
}

/// The names in each property that the item has, even as null. An address and a SID are of these kinds.
fn names_in(
    item: &Node<'_>,
    address: fn(String) -> Principal,
    sid: fn(String) -> Principal,
) -> impl Iterator<Item = (&'static str, Vec<Principal>)> {
    let read = move |property: &str, value: &Node<'_>| {
        let text = value.value.as_str()?.trim();
        match property {
            // The others are addresses of other protocols, such as SIP and X.500.
            "proxyAddresses" => node::email(text.to_ascii_lowercase().strip_prefix("smtp:")?).map(address),
            // A guest's is in the host's domain, and would give them what is shared with that.
            "userPrincipalName" if is_external(text) => None,
            "mail" | "userPrincipalName" => node::email(text).map(address),
            _ => Some(text.to_ascii_uppercase())
                .filter(|id| id.starts_with("S-1-") && node::is_name(id))
                .map(sid),
        }
    };
    NAMING.into_iter().filter(|property| item.mentions(property)).map(move |property| {
        (property, item.list(property).iter().filter_map(|value| read(property, value)).collect())
    })
}

/// A property that is left out was not selected, or has not changed, so it keeps its names.
fn replacing((property, names): (&str, Vec<Principal>)) -> NameChange {
    NameChange { op: "replace", attribute: property.to_owned(), kind: None, names }
}

/// A delta may name a user several times, each with only some properties.
#[derive(Default)]
struct ListedUser {
    user: User,
    names: BTreeMap<&'static str, Vec<Principal>>,
    has_all_names: bool,
    states_type: bool,
    is_external: Option<bool>,
    is_change: bool,
}

impl ListedUser {
    fn read(&mut self, item: &Node<'_>, page: Page) {
        self.names.extend(names_in(item, Principal::Email, Principal::Alias));
        self.has_all_names |= page.is_first_delta;
        self.is_change = page.is_delta && !page.is_first_delta;
        if item.mentions("mail") {
            self.user.email = Some(item.email("mail"));
        }
        if item.has("accountEnabled") {
            self.user.enabled = Some(item.is_true("accountEnabled"));
        }
        self.states_type |= item.mentions("userType");
        if item.is_set("userType") {
            self.user.guest = Some(item.word("userType") != "member");
        }
        self.is_external = item.text("userPrincipalName").map(is_external).or(self.is_external);
    }

    fn into_element(mut self, id: &str) -> User {
        let is_known = self.user.enabled.is_some() && (self.states_type || self.is_external.is_some());
        let guest = self.user.guest.or(self.is_external.filter(|is_external| *is_external));
        if !is_known && !self.is_change {
            let enabled = self.user.enabled.filter(|enabled| !enabled);
            return User { enabled, guest: guest.filter(|guest| *guest), ..User::refused(id, NEEDS_FIELDS) };
        }
        self.has_all_names |= NAMING.iter().take(4).all(|property| self.names.contains_key(property));
        self.names.insert("id", vec![Principal::Alias(id.to_owned())]);
        let names = if self.has_all_names {
            self.user.email.get_or_insert(None);
            let named = self.names.into_iter();
            Names::whole(
                named.flat_map(|(property, names)| names.into_iter().map(move |name| (property, name))),
            )
        } else {
            Names::Changed(self.names.into_iter().map(replacing).collect())
        };
        let partial = (!is_known).then_some(true);
        names.give(User { id: id.to_owned(), uid: Some(id.to_owned()), guest, partial, ..self.user })
    }
}

fn read_group(item: &Node<'_>, id: &str, page: Page, directory: &mut Directory) {
    let group = directory.group(id, &item.path);
    if let Names::Changed(changes) = &mut group.names {
        changes.extend(names_in(item, Principal::Group, Principal::Group).map(replacing));
    }
    read_members(item, "members", page, group);
    if item.has("owners") || item.has("owners@delta") {
        read_members(item, "owners", page, directory.group(&owners_of(id), &item.path));
    }
}

fn read_members(item: &Node<'_>, field: &str, page: Page, group: &mut ListedGroup) {
    let members = if let Some(given) = item.get(field) {
        let list = VALUES.list(&given);
        let is_whole = list.as_ref().is_some_and(|list| {
            let is_at_limit = given.value.is_array() && EXPANSION_LIMITS.contains(&list.elements.len());
            !(list.is_cut_short || page.is_expanded && is_at_limit)
        });
        group.start_list(is_whole && !item.is_set(&format!("{field}@odata.nextLink")));
        list.map(|list| list.elements).unwrap_or_default()
    } else if let Some(changes) = item.get(&format!("{field}@delta")) {
        // A large group comes again on later pages, with more of its members.
        if page.is_first_delta {
            group.extent = Extent::All;
        }
        changes.each()
    } else {
        // A delta leaves the members out when there are none, and also when they were not selected.
        if (page.is_first_delta || !page.is_delta) && group.extent == Extent::Changes {
            group.extent = Extent::Incomplete;
        }
        Vec::new()
    };
    members.iter().for_each(|member| read_member(member, group));
}

/// An object id is never used twice, so a member of no stated type can be named as both.
fn read_member(member: &Node<'_>, group: &mut ListedGroup) {
    let Some(id) = member.id("id").map(|id| node::shared_name(&id)) else {
        return group.refuse("a member has no usable id");
    };
    let (stated, is_member) = (stated_type(member), !member.has("@removed"));
    if stated != "group" && !is_other_object(member) {
        group.members.insert(Principal::User(id.clone()), is_member);
    }
    if stated == "group" || stated.is_empty() && !member.has("userPrincipalName") {
        group.members.insert(Principal::Group(id), is_member);
    }
}
