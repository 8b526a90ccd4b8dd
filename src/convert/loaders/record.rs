//! One chunk or document of a loader, as the loader gives it or as a store has kept it.

use serde_json::Value;

use crate::convert::node::Node;
use crate::model::json::{self, Any};
use crate::pg::may_stop;

/// The fields under which loaders and stores nest the rest.
const WRAPPERS: [&str; 9] = [
    "kwargs",
    "_source",
    "metadata",
    "metadata_",
    "cmetadata",
    "langchain_metadata",
    "extra_info",
    "data_source",
    "record_locator",
];
/// Where Onyx has the readers. The `metadata` beside it holds fields that a file's author can set.
const ACCESS: &str = "external_access";
const MAX_DEPTH: usize = 4;

/// The record and what it wraps, outermost first.
pub struct Record<'a>(Vec<Node<'a>>);

impl<'a> Record<'a> {
    pub fn new(node: &Node<'a>) -> Self {
        let (mut all, mut level) = (Vec::new(), vec![node.clone()]);
        for _ in 0..=MAX_DEPTH {
            let inner = level.iter().flat_map(|outer| {
                let is_onyxs = all.is_empty() && outer.mentions(ACCESS);
                let wrappers = WRAPPERS.iter().filter(move |_| !is_onyxs);
                wrappers.chain([&ACCESS]).filter_map(|name| outer.get(name))
            });
            let inner = inner.filter(|inner| inner.value.is_object()).collect();
            all.extend(std::mem::replace(&mut level, inner));
        }
        Self(all)
    }

    pub fn get(&self, name: &str) -> Option<Node<'a>> {
        self.0.iter().find_map(|part| part.get(name))
    }

    /// The document's id. A `document_id` beside the metadata is the caller's, and overrides the loader's. One within
    /// the metadata may come from the file itself, and name another.
    pub fn id(&self, fields: &[&str]) -> Option<String> {
        let own = self.0.first()?.get("document_id");
        let loaders = fields.iter().find_map(|name| self.get(name));
        if self.0.len() > 1 { own.or(loaders) } else { loaders.or(own) }?.as_id()
    }

    /// The elements of a list. A store that keeps only flat metadata has written it as JSON text.
    pub fn list(&self, name: &str) -> Option<Vec<Value>> {
        self.get(name).map(|field| elements(field.value))
    }
}

pub fn elements(value: &Value) -> Vec<Value> {
    let parsed = value.as_str().and_then(|text| json::read(text).ok()).map(|Any(value)| value);
    match parsed.as_ref().filter(|parsed| parsed.is_array()).unwrap_or(value) {
        Value::Array(elements) => {
            elements.iter().inspect(|_| may_stop()).filter(|element| !element.is_null()).cloned().collect()
        }
        one => vec![one.clone()],
    }
}

/// An element that can serve as a name.
pub fn name(value: &Value) -> Result<String, String> {
    Node { value, path: String::new() }
        .as_id()
        .ok_or_else(|| "an element of the list is not a name".to_owned())
}
