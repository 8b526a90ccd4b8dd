//! PATCH requests, as RFC 7644 and as Microsoft Entra write them, and DELETE.
//!
//! A converter cannot see the state that a request changes. So a change of names says which attribute it is of, and
//! `cc_apply` knows what that held. Any other change that takes away what it does not name refuses the user or the
//! group, until the whole resource is applied.

use super::{
    ACCOUNT_ID, BAD_ACTIVE, CORE_SCHEMAS, EXTERNAL_ID, Member, WORK_ADDRESS, address, address_attribute,
    addresses, alias, global_name, guest,
};
use crate::convert::Failure;
use crate::convert::directory::{self, Directory, Extent, ListedGroup, Names, is_external};
use crate::convert::document::{Document, Kind, NameChange, Principal, User};
use crate::convert::node::{self, Node};
use crate::convert::pages;
use crate::model::keyword::{Keyword, keywords};

keywords!(Op, "op", { Add = "add", Replace = "replace", Remove = "remove" });

/// One operation on one attribute: `attribute[filter].rest`.
struct Change<'a> {
    op: Op,
    /// In lower case, and without its schema.
    attribute: String,
    filter: Option<&'a str>,
    rest: String,
    value: Option<Node<'a>>,
}

/// A DELETE has no body, so it is written as in a bulk request.
pub fn is_delete(request: &Node<'_>) -> bool {
    request.word("method") == "delete"
}

pub fn convert(pages: &str, target: &str, document: &mut Document) -> Result<(), Failure> {
    let (kind, id) = directory::target(target, &[Kind::User, Kind::Group])?;
    document.missing_part("$", "a PATCH is not a listing");
    document.pushed = true;
    let (mut user, mut names, mut refusal, mut is_deleted) = (UserPatch::default(), Vec::new(), None, false);
    let mut group = ListedGroup { path: "$".to_owned(), is_partial: true, ..ListedGroup::default() };
    pages::for_each(pages, document, |request, _| {
        if is_delete(request) {
            is_deleted = true;
        } else if !request.has("Operations") {
            let problem =
                pages::unexpected(request, "a PATCH request with \"Operations\", as there is a target");
            refusal.get_or_insert(format!("{}: {problem}", request.path));
            return Err(problem);
        }
        for operation in request.list("Operations") {
            // What follows a fault is read too, since it may disable the user.
            for change in changes(&operation) {
                let outcome = change.and_then(|change| match kind {
                    Kind::User => user.change(&change, &mut names),
                    _ => change_group(&change, &mut group, &mut names),
                });
                if let Err(reason) = outcome {
                    let whole = kind.word();
                    refusal.get_or_insert_with(|| {
                        format!("{}: {reason}; apply the whole {whole}", operation.path)
                    });
                }
            }
        }
        Ok(())
    })?;
    let mut directory = Directory::default();
    // A request that changes nothing here lists nothing.
    let has_effect = refusal.is_some() || !names.is_empty();
    if is_deleted {
        directory.remove(kind, id, document);
    } else if kind == Kind::User {
        let (enabled, guest) = (user.enabled, guest(user.user_type.as_deref(), user.is_invited));
        let element = match refusal {
            Some(reason) => User {
                enabled: enabled.filter(|enabled| !enabled),
                guest: guest.filter(|guest| *guest),
                ..User::refused(id, &reason)
            },
            None => Names::Changed(names).give(User { enabled, guest, email: user.email, ..User::new(id) }),
        };
        if has_effect || enabled.is_some() || guest.is_some() {
            directory.add_user(User { partial: Some(true), ..element }, document);
        }
    } else if has_effect || group.extent != Extent::Changes || !group.members.is_empty() {
        directory
            .groups
            .insert(id.to_owned(), ListedGroup { names: Names::Changed(names), refusal, ..group });
    }
    directory.write(document);
    Ok(())
}

/// With no path, each field of the value is a path of its own.
fn changes<'a>(operation: &Node<'a>) -> Vec<Result<Change<'a>, &'static str>> {
    let Ok(op) = Op::parse(&operation.word("op")) else {
        return vec![Err("op is not add, replace or remove")];
    };
    let value = operation.get("value");
    if operation.is_set("path") {
        let path = operation.text("path").ok_or("the path is not text");
        return vec![path.and_then(|path| Change::new(op, path, value))];
    }
    let Some(fields) = value.and_then(|value| value.value.as_object()).filter(|_| op != Op::Remove) else {
        return vec![Err("the operation has no path")];
    };
    let change = |(path, value): (&'a String, &'a serde_json::Value)| {
        Change::new(op, path, (!value.is_null()).then(|| Node { value, path: operation.path.clone() }))
    };
    fields.iter().map(change).collect()
}

impl<'a> Change<'a> {
    fn new(op: Op, path: &'a str, value: Option<Node<'a>>) -> Result<Self, &'static str> {
        let (name, filter, rest) = match path.split_once('[') {
            Some((name, rest)) => {
                let (filter, rest) = rest.rsplit_once(']').ok_or("the path's filter has no end")?;
                (name, Some(filter), rest)
            }
            None => (path, None, ""),
        };
        let name = name.trim().to_ascii_lowercase();
        let qualified = name
            .strip_prefix(CORE_SCHEMAS)
            .map(|name| name.split_once(':').ok_or("the path names a whole schema"));
        let name = qualified.transpose()?.map_or(name.as_str(), |(_, attribute)| attribute);
        let (attribute, part) =
            name.split_at(name.find('.').filter(|_| !name.starts_with("urn:")).unwrap_or(name.len()));
        let rest = format!("{part}{}", rest.trim().to_ascii_lowercase());
        Ok(Self { op, attribute: attribute.to_owned(), filter, rest, value })
    }

    /// The attribute's new value. Some clients wrap it as `[{"value": …}]`.
    fn single_value(&self) -> Option<Node<'a>> {
        let value = self.value.as_ref().filter(|_| self.op != Op::Remove)?;
        match value.each().as_slice() {
            [only] => Some(only.get("value").unwrap_or_else(|| only.clone())),
            _ => Some(value.clone()),
        }
    }

    fn values(&self) -> Vec<Node<'a>> {
        self.value.iter().flat_map(Node::each).collect()
    }

    /// The addresses that it takes away by naming them, in a filter or, as Entra does, in its value.
    fn named_addresses(&self) -> Option<Vec<String>> {
        match self.filter {
            Some(filter) => equalities(filter, "value")?.iter().map(|value| node::email(value)).collect(),
            None if self.op == Op::Remove && self.value.is_some() => {
                self.values().iter().map(address).collect()
            }
            None => None,
        }
    }
}

/// The values in a filter of the form `attribute eq "a" or attribute eq "b"`.
fn equalities(filter: &str, attribute: &str) -> Option<Vec<String>> {
    fn after<'t>(text: &'t str, word: &str) -> Option<&'t str> {
        let (first, rest) = text.trim_start().split_at_checked(word.len())?;
        (first.eq_ignore_ascii_case(word) && rest.starts_with([' ', '"'])).then_some(rest)
    }
    let (mut values, mut rest) = (Vec::new(), filter);
    loop {
        rest = after(after(rest, attribute)?, "eq")?;
        let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
        values.push(strings.next()?.ok().filter(|value| node::is_name(value))?);
        rest = rest.get(strings.byte_offset()..)?;
        if rest.trim().is_empty() {
            return Some(values);
        }
        rest = after(rest, "or")?;
    }
}

fn name_change(
    op: &'static str,
    attribute: &str,
    kind: Option<&'static str>,
    names: impl IntoIterator<Item = Principal>,
) -> NameChange {
    NameChange { op, attribute: attribute.to_owned(), kind, names: names.into_iter().collect() }
}

/// What a series of operations does to a user, apart from their other names.
#[derive(Default)]
struct UserPatch {
    enabled: Option<bool>,
    user_type: Option<String>,
    is_invited: bool,
    email: Option<Option<String>>,
}

impl UserPatch {
    fn change(&mut self, change: &Change<'_>, names: &mut Vec<NameChange>) -> Result<(), &'static str> {
        let value = change.single_value();
        let text = value.as_ref().and_then(|value| value.value.as_str());
        let replacing = |attribute, value: Option<&Node<'_>>| {
            name_change("replace", attribute, Some("alias"), value.and_then(Node::as_id).map(|id| alias(&id)))
        };
        match (change.attribute.as_str(), change.rest.as_str()) {
            ("active", _) => self.enabled = Some(value.and_then(|value| value.as_flag()).ok_or(BAD_ACTIVE)?),
            ("usertype", _) => self.user_type = text.map(str::to_owned).or(self.user_type.take()),
            ("username", _) => self.is_invited |= text.is_some_and(is_external),
            ("externalid", _) => {
                self.is_invited |= text.is_some_and(is_external);
                names.push(replacing(EXTERNAL_ID, value.as_ref()));
            }
            ("members", _) => return Err("a user has no members, so the target may be wrong"),
            ("emails", ".primary" | ".display") => {}
            ("emails", _) => self.change_addresses(change, names),
            (attribute, _) if attribute.ends_with("atlassianaccountid") => {
                names.push(replacing(ACCOUNT_ID, value.as_ref()));
            }
            // The whole of an extension.
            (attribute, _) => match value {
                Some(fields) if fields.mentions(ACCOUNT_ID) => {
                    names.push(replacing(ACCOUNT_ID, fields.get(ACCOUNT_ID).as_ref()));
                }
                None if attribute.contains(":atlassian-external:")
                    && attribute.ends_with(|c: char| c.is_ascii_digit()) =>
                {
                    names.push(replacing(ACCOUNT_ID, None));
                }
                _ => {}
            },
        }
        Ok(())
    }

    fn change_addresses(&mut self, change: &Change<'_>, names: &mut Vec<NameChange>) {
        let is_of_value = ["", ".value"].contains(&change.rest.as_str());
        let given = change.single_value().filter(|_| is_of_value).and_then(|value| address(&value));
        let new = given.clone().map(Principal::Email);
        let types = change.filter.and_then(|filter| equalities(filter, "type")).filter(|_| is_of_value);
        if let Some(types) = types {
            for attribute in
                types.iter().map(|of_type| address_attribute(&of_type.trim().to_ascii_lowercase()))
            {
                // The work address is the user's own email, whichever release stored it.
                let is_work = attribute == WORK_ADDRESS;
                let kind = (!is_work && change.op != Op::Add).then_some("email");
                names.push(name_change("replace", &attribute, kind, new.clone()));
                self.email = if is_work { Some(given.clone()) } else { self.email.take() };
            }
        } else if let Some(old) = change.named_addresses().filter(|_| is_of_value) {
            names.push(name_change("remove", "emails", None, old.into_iter().map(Principal::Email)));
            names.push(name_change("add", "emails", None, new));
        } else if change.filter.is_none() && change.rest.is_empty() {
            let (own, all) = addresses(if change.op == Op::Remove { Vec::new() } else { change.values() });
            if change.op != Op::Add {
                names.push(name_change("replace", "emails", Some("email"), None));
                self.email = Some(own);
            }
            let added = |(attribute, address): (String, String)| {
                name_change("add", &attribute, None, [Principal::Email(address)])
            };
            names.extend(all.into_iter().map(added));
        } else {
            // Which addresses it means cannot be known, so none of them grants any longer.
            names.push(name_change("doubt", "emails", Some("email"), new));
            self.email = Some(given);
        }
    }
}

fn change_group(
    change: &Change<'_>,
    group: &mut ListedGroup,
    names: &mut Vec<NameChange>,
) -> Result<(), &'static str> {
    match (change.attribute.as_str(), change.rest.as_str()) {
        ("members", "") => return change_members(change, group),
        ("members" | "emails", ".display") | ("emails", ".primary") => {}
        ("members", _) => return Err("it changes a part of a member"),
        ("active", _) => return Err("a group is not active or inactive, so the target may be wrong"),
        ("externalid", _) => {
            names.push(name_change(
                "replace",
                EXTERNAL_ID,
                Some("group"),
                change.single_value().and_then(global_name),
            ));
        }
        ("emails" | "email", _) => {
            let given = change.values().into_iter().filter(|_| change.op != Op::Remove);
            let given = given.filter_map(|value| address(&value)).map(Principal::Group);
            match (change.named_addresses(), change.filter, change.op) {
                (Some(old), ..) => {
                    names.push(name_change("remove", "emails", None, old.into_iter().map(Principal::Group)));
                    names.push(name_change("add", "emails", None, given));
                }
                (None, None, Op::Add) if change.attribute == "emails" => {
                    names.push(name_change("add", "emails", None, given));
                }
                (None, None, _) => names.push(name_change("replace", "emails", Some("group"), given)),
                (None, Some(_), _) => names.push(name_change("doubt", "emails", Some("group"), given)),
            }
        }
        _ => {}
    }
    Ok(())
}

fn change_members(change: &Change<'_>, group: &mut ListedGroup) -> Result<(), &'static str> {
    let given = change.values().iter().map(Member::read).collect::<Result<Vec<_>, _>>()?;
    let mut remove = |member: &Member| {
        group.members.extend([Kind::User, Kind::Group].map(|kind| (member.principal(kind), false)));
    };
    match (change.filter, change.op) {
        (Some(_), Op::Add) => return Err("it adds to a filter"),
        (Some(filter), _) => {
            let ids = equalities(filter, "value").ok_or("the filter is not of the form value eq \"id\"")?;
            ids.into_iter().for_each(|id| remove(&Member { id, kind: None }));
        }
        // The RFC's remove has no value, and means everyone. Entra's names the members.
        (None, Op::Remove) if change.value.is_some() => given.iter().for_each(remove),
        (None, Op::Remove | Op::Replace) => group.start_list(true),
        (None, Op::Add) => {}
    }
    if change.op != Op::Remove {
        group.has_untyped_members |= given.iter().any(|member| member.kind.is_none());
        group.members.extend(given.iter().map(|member| (member.principal(Kind::User), true)));
    }
    Ok(())
}
