//! What a source's feed tells of a resource, besides its state. sql/sync/feeds.sql acts on it.

use serde::{Deserialize, Serialize};

use super::elements::Entry;
use crate::model::json::{Name, Object, Word};
use crate::model::keyword::keywords;

keywords!(
    /// What has changed since the last list of an item's readers, from the least to the most.
    Outdated, "outdated", { Place = "place", Inheritance = "inheritance", Sharing = "sharing" }
);

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Feed {
    /// The source says that the folder has changed.
    reported: Option<bool>,
    /// What lies below is compared with its list, although that may not have changed.
    recheck: Option<bool>,
    outdated: Option<Word<Outdated>>,
    /// The page that gave its `acl`. Without it, that is newer than every change.
    listed_on: Option<u32>,
    /// The page of its last change. Without it, that is older than every `acl`.
    changed_on: Option<u32>,
    /// Entries that the folder had on earlier pages.
    had: Option<Vec<Object<Entry>>>,
    /// Where a folder goes whose parent is not known yet.
    under: Option<Name>,
    /// It is the top of a drive, which inherits nothing wherever it lies.
    top: Option<bool>,
}
