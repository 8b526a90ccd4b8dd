//! Onyx: whatever has an `ExternalAccess`, and the groups of its group sync.

use super::names::{self, Names};
use super::record::{self, Record};
use super::{Loader, Memberships, People, Readers};
use crate::convert::document::Principal;

pub const ONYX: Loader = Loader {
    ids: &["doc_id", "document_id", "id"],
    readers,
    people: Some(People { read: group, is_by_person: false }),
};

/// Onyx puts the source's name before a group's on some paths, and not on others.
const SOURCES: [&str; 8] =
    ["google_drive_", "sharepoint_", "confluence_", "jira_", "github_", "slack_", "teams_", "box_"];

/// Onyx compares the names of groups in lower case.
fn bare(group: &str) -> String {
    let group = group.to_lowercase();
    SOURCES.iter().find_map(|source| group.strip_prefix(source)).unwrap_or(&group).to_owned()
}

fn readers(record: &Record<'_>, names: &Names<'_>, _: &str) -> Option<Readers> {
    let (emails, groups) = (record.list("external_user_emails"), record.list("external_user_group_ids"));
    let is_public = record.get("is_public").map(|flag| flag.as_flag() == Some(true));
    if emails.is_none() && groups.is_none() && is_public.is_none() {
        return None;
    }
    let emails =
        emails.iter().flatten().map(|email| names::address(&record::name(email)?).map(Principal::Email));
    let mut readers: Readers =
        emails.chain((is_public == Some(true)).then_some(Ok(Principal::Tenant))).collect();
    for group in groups.iter().flatten() {
        match record::name(group).map(|group| bare(&group)) {
            Ok(group) => {
                readers.extend(group.strip_prefix("domain:").map(names::domain));
                readers.extend(names::global_group(&group).map(Ok));
                readers.push(names.local(&group).map(Principal::Group));
            }
            Err(reason) => readers.push(Err(reason)),
        }
    }
    Some(readers)
}

/// A document's access may have `user_emails` too, for the accounts of Onyx itself.
fn group(record: &Record<'_>, names: &Names<'_>) -> Option<Result<Memberships, &'static str>> {
    let emails = record.list("user_emails").filter(|_| record.get("external_user_emails").is_none())?;
    let members =
        emails.iter().filter_map(|email| names::address(email.as_str()?).ok()).map(Principal::Email);
    let id = record.get("id").and_then(|id| names.local(&bare(&id.as_id()?)).ok());
    Some(id.map(|id| vec![(id, members.collect())]).ok_or("the group has no usable id"))
}
