//! Elastic's connectors: documents of content, and the access control document of each user.
//!
//! Elastic lets a user read a document if their two lists share a name. So each name is a group of those who have it.

use super::names::{self, Names};
use super::record::{self, Record};
use super::{Loader, Memberships, People, Readers};
use crate::convert::document::{Document, Principal};
use crate::convert::node::{self, Node};

pub const ELASTIC: Loader =
    Loader { ids: &["_id", "id"], readers, people: Some(People { read: user, is_by_person: true }) };

/// The person that a name stands for in every system, if it does.
fn person(name: &str, names: &Names<'_>) -> Option<Principal> {
    match name.split_once(':')? {
        ("email" | "email_address" | "user" | "username", value) => node::email(value).map(Principal::Email),
        ("user_id" | "account_id" | "sid", value) if !value.is_empty() => names.person(value).ok(),
        _ => None,
    }
}

/// The group of those whose own document has a name.
fn holders(name: &str, names: &Names<'_>) -> Result<String, String> {
    match name.split_once(':') {
        Some((kind, value)) if node::email(value).is_some() || node::is_uuid(value) => {
            names.local(&format!("{kind}:{}", value.to_ascii_lowercase()))
        }
        _ => names.local(name),
    }
}

fn readers(record: &Record<'_>, names: &Names<'_>, id: &str) -> Option<Readers> {
    let mut readers = Readers::new();
    for name in record.list("_allow_access_control")?.iter().map(record::name) {
        let Ok(name) = name.map_err(|reason| readers.push(Err(reason))) else { continue };
        match name.split_once(':') {
            // Drive's connector does not say whether one needs the link.
            None if name == "anyone" => readers.push(Ok(Principal::AccessGroup(format!("link:{id}")))),
            Some(("domain", domain)) => readers.push(names::domain(domain)),
            parts => {
                let group = parts.filter(|(kind, _)| matches!(*kind, "group" | "group_id" | "sid"));
                let group = group.and_then(|(_, group)| names::global_group(group));
                readers.extend(person(&name, names).into_iter().chain(group).map(Ok));
                readers.push(holders(&name, names).map(Principal::Group));
            }
        }
    }
    Some(readers)
}

fn user(record: &Record<'_>, names: &Names<'_>) -> Option<Result<Memberships, &'static str>> {
    let list = record.get("query")?.get("template")?.get("params")?.get("access_control")?;
    record.get("_allow_access_control").is_none().then_some(())?;
    // The list has the SIDs of the user's groups too, so only the identity says who they are.
    let identity = record.get("identity").and_then(|identity| identity.value.as_object());
    let field = |name: &str| identity?.get(name)?.as_str();
    let address = |text: &str| node::email(text.split_once(':').map_or(text, |(_, address)| address));
    let email = ["email", "email_address"].into_iter().find_map(|name| address(field(name)?));
    let email = email.or_else(|| record.get("_id")?.as_email()).map(Principal::Email);
    let ids = ["user_id", "account_id"].into_iter().filter_map(|name| person(field(name)?, names));
    let who: Vec<_> = email.into_iter().chain(ids).collect();
    if who.is_empty() {
        return Some(Err("the user's document has no address and no id"));
    }
    let held =
        record::elements(list.value).into_iter().filter_map(|name| holders(name.as_str()?, names).ok());
    Some(Ok(held.map(|group| (group, who.clone())).collect()))
}

/// Follows the responses of a search, whose total says whether any is missing.
#[derive(Default)]
pub struct Search {
    total: u64,
    seen: u64,
}

impl Search {
    /// `None` if the page is not a search's response.
    pub fn hits<'a>(&mut self, page: &Node<'a>, document: &mut Document) -> Option<Vec<Node<'a>>> {
        let outer = page.get("hits")?;
        let hits = outer.get("hits").filter(|hits| hits.value.is_array())?.each();
        let has_failed = page.get("_shards").and_then(|shards| shards.count("failed")).is_some_and(|n| n > 0);
        if has_failed || page.is_set("timed_out") {
            document.missing_part(&page.path, "the search did not finish");
        }
        let total = outer.count("total").or_else(|| outer.get("total")?.count("value")).unwrap_or_default();
        // Users' documents come from a search of their own.
        if hits.first().is_none_or(|hit| Record::new(hit).get("identity").is_none()) {
            (self.total, self.seen) = (self.total.max(total), self.seen + hits.len() as u64);
        }
        Some(hits)
    }

    pub fn finish(self, document: &mut Document) {
        if self.seen < self.total {
            document.missing_part("$", &format!("the pages hold {} of {} hits", self.seen, self.total));
        }
    }
}
