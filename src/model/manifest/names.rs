//! What a directory says of the other names of a user or a group. sql/sync/directory.sql acts on it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::values::Reference;
use crate::model::json::{Name, Text, Word};
use crate::model::keyword::keywords;

/// References, by the attribute of the source that holds them.
pub type Attributes = BTreeMap<Name, Vec<Text>>;

keywords!(Op, "op", { Add = "add", Remove = "remove", Replace = "replace", Doubt = "doubt" });

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct NameChange {
    op: Word<Op>,
    attribute: Name,
    kind: Option<Name>,
    #[serde(default)]
    names: Vec<Reference>,
}
