//! Whom a space's permissions and a page's restrictions name, in the forms of Cloud and of Data Center.

use super::RESULTS;
use crate::convert::document::{Document, Kind, Principal, as_set};
use crate::convert::node::{self, Node};
use crate::model::keyword::quoted;

type Viewer = Result<Principal, String>;

/// Who is anonymous or licensed depends on the site's settings, so an operator fills this group.
fn role(name: &str) -> Principal {
    Principal::Group(format!("role-{name}"))
}

fn first_word(object: &Node<'_>, fields: &[&str]) -> Option<String> {
    fields.iter().map(|field| object.word(field)).find(|word| !word.is_empty())
}

/// Whom one of a space's permissions lets view it.
pub fn viewers(permission: &Node<'_>) -> Vec<Viewer> {
    if permission.has("spacePermissions") && !permission.word("type").is_empty() {
        let is_viewing = permission.word("type") == "viewspace";
        return permission.list("spacePermissions").iter().filter(|_| is_viewing).map(rpc_viewer).collect();
    }
    let operation = permission.get("operation").unwrap_or_else(|| permission.clone());
    let key = first_word(&operation, &["key", "operationKey", "operation"]);
    match key.zip(first_word(&operation, &["targetType", "target"])) {
        None if permission.has("roleId") => {
            return vec![Err("a role assignment does not say what it allows".to_owned())];
        }
        None => return vec![Err("the permission has no operation that is understood".to_owned())],
        Some((key, target)) if key == "read" && target == "space" => {}
        Some(_) => return Vec::new(),
    }
    if let Some(subject) = permission.get("principal").or_else(|| permission.get("subject")) {
        return vec![principal(&subject.word("type"), &subject)];
    }
    let mut viewers = Vec::new();
    for kind in ["user", "group"] {
        let Some(field) = permission.get("subjects").and_then(|subjects| subjects.get(kind)) else {
            continue;
        };
        let Some(list) = RESULTS.list(&field) else {
            viewers.push(Err(format!("its list of {kind}s cannot be read")));
            continue;
        };
        viewers.extend(list.elements.iter().map(|subject| principal(kind, subject)));
        if list.is_cut_short || field.count("size").is_some_and(|size| size > list.elements.len() as u64) {
            viewers.push(Err(format!("the rest of its list of {kind}s is missing")));
        }
    }
    if permission.is_true("anonymousAccess") {
        viewers.push(Ok(role("ANONYMOUS")));
    }
    if permission.is_true("unlicensedAccess") {
        viewers.push(Err("no directory says who has unlicensed access".to_owned()));
    }
    if viewers.is_empty() {
        viewers.push(Err("the permission names no user or group".to_owned()));
    }
    viewers
}

/// An element of `getSpacePermissionSets`, which is all that a Data Center before 9.1 offers.
fn rpc_viewer(grant: &Node<'_>) -> Viewer {
    let is_null = |field| grant.mentions(field) && !grant.has(field);
    match (grant.id("userName"), grant.id("groupName")) {
        (Some(user), _) => Ok(Principal::Alias(user)),
        (_, Some(group)) => Ok(Principal::Group(group)),
        _ if is_null("userName") && is_null("groupName") => Ok(role("ANONYMOUS")),
        _ => Err("the permission names no user or group".to_owned()),
    }
}

/// A username can pass to someone else, so it counts only where nothing better is given.
fn principal(kind: &str, subject: &Node<'_>) -> Viewer {
    let first = |fields: &[&str]| {
        let id = fields.iter().find_map(|field| subject.id(field));
        id.map(|id| node::shared_name(&id)).ok_or_else(|| format!("a {kind} has no usable id"))
    };
    match kind {
        _ if subject.word("type") == "anonymous" => Ok(role("ANONYMOUS")),
        "user" | "known" => first(&["accountId", "userKey", "id", "identifier", "key", "username", "name"])
            .map(Principal::Alias),
        "group" => first(&["id", "identifier", "name", "groupName"]).map(Principal::Group),
        "role" => first(&["id"]).map(|id| role(&id)),
        _ => Err(format!("the principal of type {} is not understood", quoted(kind))),
    }
}

/// Whom a page's own restriction admits, or `None` if it has none.
pub fn readers(
    content: &Node<'_>,
    id: &str,
    document: &mut Document,
) -> Result<Option<Vec<Principal>>, String> {
    let pages: Vec<_> = content.list("restrictions").iter().filter_map(read_restriction).collect();
    let (mut readers, mut is_partial) = (Vec::new(), false);
    for kind in ["user", "group"] {
        let missing = || format!("its read restriction has no list of {kind}s");
        let mut next = 0;
        for page in &pages {
            let field = page.get(kind).ok_or_else(missing)?;
            let list = RESULTS.list(&field).ok_or_else(missing)?;
            // The shorter of the two lists has run out by the later pages.
            is_partial |= field.count("start").is_some_and(|start| start > next);
            next = next.saturating_add(field.count("limit").unwrap_or(list.elements.len() as u64));
            is_partial |= field.count("size").is_some_and(|size| size > list.elements.len() as u64);
            is_partial |= list.is_cut_short && pages.last().is_some_and(|last| last.path == page.path);
            for subject in &list.elements {
                readers.push(
                    principal(kind, subject)
                        .map_err(|reason| format!("in its read restriction, {reason}"))?,
                );
            }
        }
    }
    if pages.is_empty() {
        return Err("its read restriction is not given".to_owned());
    }
    if is_partial {
        document.cut_short(&format!("{}.restrictions", content.path), (Kind::Collection, id));
    }
    Ok((is_partial || !readers.is_empty()).then(|| as_set(readers)))
}

pub fn has_restriction(content: &Node<'_>) -> bool {
    content.list("restrictions").iter().any(|answer| read_restriction(answer).is_some())
}

/// Finds the lists of users and groups in an expansion, or in the answer of any endpoint for restrictions.
fn read_restriction<'a>(answer: &Node<'a>) -> Option<Node<'a>> {
    let is_for_reading = |restriction: &Node<'_>| restriction.word("operation") == "read";
    let by_operation = answer.get("read").or_else(|| answer.get("restrictions")?.get("read"));
    let restriction = by_operation
        .or_else(|| answer.list("results").into_iter().chain([answer.clone()]).find(is_for_reading));
    restriction?.get("restrictions")
}
