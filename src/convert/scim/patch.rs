//! PATCH requests, as RFC 7644 and as Microsoft Entra write them.
//!
//! A converter cannot see the state that a request changes. So a change that takes away something which it does not
//! name refuses the user or the group, until the whole resource is applied.

use std::collections::BTreeMap;

use super::{BAD_ACTIVE, CORE_SCHEMAS, Member, is_guest};
use crate::convert::Failure;
use crate::convert::document::{Document, Group, Kind, Principal, User};
use crate::convert::node::{self, Node};
use crate::convert::pages;
use crate::model::keyword::{Invalid, Keyword, keywords, quoted};

keywords!(Op, "op", { Add = "add", Replace = "replace", Remove = "remove" });

/// One operation on one attribute: `attribute[filter].rest`.
struct Change<'a> {
    op: Op,
    /// In lower case, and without its schema.
    attribute: String,
    filter: Option<&'a str>,
    rest: String,
    value: Option<Node<'a>>,
    path: String,
}

pub fn convert(pages: &str, target: &str, document: &mut Document) -> Result<(), Failure> {
    let parts = target.split_once(':').filter(|(_, id)| node::is_name(id));
    let Some((Ok(kind @ (Kind::User | Kind::Group)), id)) = parts.map(|(kind, id)| (Kind::parse(kind), id))
    else {
        let hint = "Use one of: user:<id>, group:<id>.".to_owned();
        return Err(Failure::Argument(Invalid {
            problem: format!("invalid target {}", quoted(target)),
            hint,
        }));
    };
    document.missing_part("$", "a PATCH is not a listing");
    let (mut user, mut members, mut refusal) = (User::new(id), Members::default(), None);
    pages::for_each(pages, document, |request, document| {
        if !request.has("Operations") {
            let problem =
                pages::unexpected(request, "a PATCH request with \"Operations\", as there is a target");
            refusal.get_or_insert(format!("{}: {problem}", request.path));
            return Err(problem);
        }
        for operation in request.list("Operations") {
            let outcome = changes(&operation).and_then(|changes| {
                changes.iter().try_for_each(|change| match kind {
                    Kind::User => change_user(change, &mut user, document),
                    _ => members.change(change, id, document),
                })
            });
            if let Err(reason) = outcome {
                refusal.get_or_insert(format!(
                    "{}: {reason}; apply the whole {}",
                    operation.path,
                    kind.word()
                ));
            }
        }
        Ok(())
    })?;
    // A request that changes nothing here lists nothing, so it cannot bring back what was pruned.
    match (kind, refusal) {
        (Kind::User, Some(reason)) => {
            document.users.insert(id.to_owned(), User::refused(id, &reason));
        }
        (_, Some(reason)) => {
            document.groups.insert(id.to_owned(), Group::refused(id, &reason));
        }
        (Kind::User, None) if user.enabled.is_some() || user.email.is_some() || user.guest.is_some() => {
            document.users.insert(id.to_owned(), user);
        }
        _ => document.groups.extend(members.into_group(id).map(|group| (id.to_owned(), group))),
    }
    Ok(())
}

/// With no path, each field of the value is a path of its own.
fn changes<'a>(operation: &Node<'a>) -> Result<Vec<Change<'a>>, &'static str> {
    let op = Op::parse(&operation.word("op")).map_err(|_| "op is not add, replace or remove")?;
    let value = operation.get("value");
    if operation.is_set("path") {
        let path = operation.text("path").ok_or("the path is not text")?;
        return Ok(vec![Change::new(op, path, value, &operation.path)?]);
    }
    let fields = value.and_then(|value| value.value.as_object()).filter(|_| op != Op::Remove);
    let change = |(path, value): (&'a String, &'a serde_json::Value)| {
        let value = (!value.is_null()).then(|| Node { value, path: operation.path.clone() });
        Change::new(op, path, value, &operation.path)
    };
    fields.ok_or("the operation has no path")?.iter().map(change).collect()
}

impl<'a> Change<'a> {
    fn new(op: Op, path: &'a str, value: Option<Node<'a>>, at: &str) -> Result<Self, &'static str> {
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
        Ok(Self { op, attribute: attribute.to_owned(), filter, rest, value, path: at.to_owned() })
    }

    /// The attribute's new value. Some clients wrap it as `[{"value": …}]`.
    fn single_value(&self) -> Option<Node<'a>> {
        let value = self.value.as_ref().filter(|_| self.op != Op::Remove)?;
        match value.each().as_slice() {
            [only] => Some(only.get("value").unwrap_or_else(|| only.clone())),
            _ => Some(value.clone()),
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

fn change_user(change: &Change<'_>, user: &mut User, document: &mut Document) -> Result<(), &'static str> {
    let value = change.single_value();
    let is_work = |filter| {
        equalities(filter, "type").is_some_and(|types| types.iter().all(|t| t.eq_ignore_ascii_case("work")))
    };
    let names_account = || change.value.as_ref().is_some_and(|value| value.mentions("atlassianAccountId"));
    match (change.attribute.as_str(), change.rest.as_str()) {
        ("active", _) => user.enabled = Some(value.and_then(|value| value.as_flag()).ok_or(BAD_ACTIVE)?),
        ("usertype", _) => user.guest = value.map(|value| is_guest(&value)).or(user.guest),
        ("members", _) => return Err("a user has no members, so the target may be wrong"),
        ("emails", ".primary" | ".display") => {}
        ("emails", "" | ".value") if change.filter.is_some_and(is_work) => {
            user.email = Some(value.and_then(|value| value.as_email()))
        }
        ("emails", "") if change.op == Op::Add && change.filter.is_none() => {
            document.note(
                &change.path,
                (Kind::User, &user.id),
                "an added email counts once the whole user is applied",
            );
        }
        ("emails" | "externalid", _) => return Err("it replaces a name whose old value it does not give"),
        (attribute, _) if attribute.ends_with("atlassianaccountid") || names_account() => {
            return Err("it replaces a name whose old value it does not give");
        }
        _ => {}
    }
    Ok(())
}

/// What a series of operations does to a group's members.
#[derive(Default)]
struct Members {
    replaces_all: bool,
    /// Whether each principal that was named ends up as a member.
    named: BTreeMap<Principal, bool>,
}

impl Members {
    fn change(&mut self, change: &Change<'_>, id: &str, document: &mut Document) -> Result<(), &'static str> {
        match change.attribute.as_str() {
            "members" if change.rest == ".display" => return Ok(()),
            "members" if change.rest.is_empty() => {}
            "members" => return Err("it changes a part of a member"),
            "active" => return Err("a group is not active or inactive, so the target may be wrong"),
            "externalid" | "emails" | "email" => {
                document.note(
                    &change.path,
                    (Kind::Group, id),
                    "a group's other names change with the next whole listing",
                );
                return Ok(());
            }
            _ => return Ok(()),
        }
        let given = change.value.iter().flat_map(Node::each).map(|member| Member::read(&member));
        let given = given.collect::<Result<Vec<_>, _>>()?;
        match (change.filter, change.op) {
            (Some(_), Op::Add) => return Err("it adds to a filter"),
            (Some(filter), _) => {
                let ids =
                    equalities(filter, "value").ok_or("the filter is not of the form value eq \"id\"")?;
                ids.into_iter().for_each(|id| self.remove(&Member { id, kind: None }));
            }
            // The RFC's remove has no value, and means everyone. Entra's names the members.
            (None, Op::Remove) if change.value.is_some() => {
                given.iter().for_each(|member| self.remove(member))
            }
            (None, Op::Remove | Op::Replace) => *self = Self { replaces_all: true, ..Self::default() },
            (None, Op::Add) => {}
        }
        if change.op != Op::Remove {
            self.named.extend(given.iter().map(|member| (member.principal(Kind::User), true)));
        }
        Ok(())
    }

    fn remove(&mut self, member: &Member) {
        self.named.extend([Kind::User, Kind::Group].map(|kind| (member.principal(kind), false)));
    }

    fn into_group(self, id: &str) -> Option<Group> {
        let those = |wanted: bool| -> Vec<Principal> {
            self.named
                .iter()
                .filter(|(_, is_member)| **is_member == wanted)
                .map(|(name, _)| name.clone())
                .collect()
        };
        let some = |wanted| Some(those(wanted)).filter(|members| !members.is_empty());
        if self.replaces_all {
            Some(Group { members: Some(those(true)), ..Group::new(id) })
        } else {
            (!self.named.is_empty()).then(|| Group {
                add_members: some(true),
                remove_members: some(false),
                ..Group::new(id)
            })
        }
    }
}
