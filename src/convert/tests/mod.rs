//! What each converter writes. tests/converters follows the same inputs through `cc_apply` to a reader's rows.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

mod confluence;
mod drives;
mod fuzz;
mod pages;
mod scim;
mod sddl;

use serde_json::Value;

use super::{Format, Options, convert};

const PAGE: Options<'static> = Options {
    collection: "root",
    target: None,
    complete: false,
    source: None,
    as_of: None,
    stale_after: None,
    tenant: None,
    domain_sid: None,
    id_prefix: None,
    domain: None,
};
const WHOLE: Options<'static> = Options { complete: true, ..PAGE };

fn run(format: Format, pages: &Value, options: Options<'_>) -> Value {
    serde_json::to_value(convert(format, &pages.to_string(), options).unwrap()).unwrap()
}

fn element<'a>(document: &'a Value, section: &str, id: &str) -> &'a Value {
    let found = document[section].as_array().unwrap().iter().find(|element| element["id"] == id);
    found.unwrap_or_else(|| panic!("no {id} in {document}"))
}

/// An ACL as words: `email:a@x` allows, and `!email:a@x` denies.
fn acl(resource: &Value) -> String {
    let word = |entry: &Value| {
        let sign = if entry["ace_type"] == "deny" { "!" } else { "" };
        let id = entry["principal_id"].as_str().map(|id| format!(":{id}")).unwrap_or_default();
        format!("{sign}{}{id}", entry["principal_type"].as_str().unwrap())
    };
    resource["acl"].as_array().unwrap().iter().map(word).collect::<Vec<_>>().join(" ")
}

fn notes(document: &Value) -> usize {
    document["notes"].as_array().map_or(0, Vec::len)
}

fn may_prune(format: Format, pages: &Value) -> bool {
    let document = run(format, pages, WHOLE);
    let may = document.get("incomplete").is_none();
    assert!(may || notes(&document) > 0, "no reason in {document}");
    may
}
