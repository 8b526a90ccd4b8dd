//! unstructured-ingest, LlamaIndex and LangChain, which copy a file's readers into each of its chunks.

use super::names::{self, Names};
use super::record::{self, Record};
use super::{Loader, Readers};
use crate::convert::document::Principal;

pub const UNSTRUCTURED: Loader =
    Loader { ids: &["record_id", "identifier", "file_id", "url"], readers: unstructured, people: None };
pub const LLAMAINDEX: Loader = Loader { ids: &["file_id"], readers: llamaindex, people: None };
pub const LANGCHAIN: Loader = Loader { ids: &["source"], readers: langchain, people: None };

/// With no `read` there is no list: `[{}]` says that Drive gave none, and `[{"mode": …}]` names nobody.
fn unstructured(record: &Record<'_>, names: &Names<'_>, _: &str) -> Option<Readers> {
    let operations =
        record.list("permissions_data").or_else(|| record.list("data_source_permissions_data"))?;
    let read = operations.iter().find_map(|operation| operation.get("read"))?;
    let list = |name| read.get(name).filter(|list| !list.is_null()).map(record::elements).unwrap_or_default();
    let users = list("users").into_iter().map(|user| names.person(&record::name(&user)?));
    Some(users.chain(list("groups").into_iter().map(|group| names.group(&record::name(&group)?))).collect())
}

/// A field is there only if some permission has that kind of grantee, so with none the file is shared with nobody.
/// A site's own ids for users are not used.
fn llamaindex(record: &Record<'_>, names: &Names<'_>, _: &str) -> Option<Readers> {
    let lists = ["user", "group", "siteGroup"].map(|kind| record.list(&format!("allowed_{kind}_ids")));
    let [users, groups, site_groups] =
        lists.map(|list| list.into_iter().flatten().map(|id| record::name(&id)));
    let drive = record.get("drive_id").and_then(|drive| drive.as_id());
    let site = drive.as_deref().map_or(Names(names.0), Names);
    let users = users.map(|id| names.person(&id?));
    let groups = groups.map(|id| names.group(&id?));
    Some(users.chain(groups).chain(site_groups.map(|id| site.local(&id?).map(Principal::Group))).collect())
}

/// An address may be a user's or a group's.
fn langchain(record: &Record<'_>, _: &Names<'_>, _: &str) -> Option<Readers> {
    let list = record.list("authorized_identities")?;
    let both = |address: Result<String, String>| match address {
        Ok(address) => vec![Ok(Principal::Email(address.clone())), Ok(Principal::Group(address))],
        Err(reason) => vec![Err(reason)],
    };
    Some(list.iter().map(|name| names::address(&record::name(name)?)).flat_map(both).collect())
}
