//! Reads files and folders from the objects that a scan gives, such as those of `Get-Acl | ConvertTo-Json`.

use std::collections::{BTreeMap, BTreeSet};

use super::descriptor::{self, Dacl, Descriptor, Flags};
use super::{path, samba};
use crate::convert::document::Kind;
use crate::convert::node::{self, Node};
use crate::pg::may_stop;

const FILE_ATTRIBUTE_DIRECTORY: u64 = 0x10;

pub struct Item {
    /// Where it is in the input.
    pub place: String,
    /// Unknown if nothing shows it.
    pub kind: Option<Kind>,
    pub uid: Option<String>,
    pub parent: Option<String>,
    /// Its id is its path, which names every folder above it.
    pub is_path: bool,
    /// It is as `Get-Acl` gives it, which never says what is a folder.
    pub is_from_get_acl: bool,
    pub is_samba: bool,
    /// Its descriptor lacks what its folder hands down.
    pub awaits_inheritance: bool,
    pub descriptor: Result<Descriptor, String>,
}

/// Windows PowerShell writes a string or an array that has properties of its own as an object with a `value`.
pub fn unwrapped<'a>(node: Node<'a>) -> Node<'a> {
    node.get("value").unwrap_or(node)
}

pub fn read(node: &Node<'_>, domain: Option<&str>) -> Option<(String, Item)> {
    let acl =
        node.get("Acl").filter(|acl| acl.has("Sddl") && !node.has("sddl")).unwrap_or_else(|| node.clone());
    let given = [(node, "path"), (node, "FullName"), (node, "PSPath"), (&acl, "Path")]
        .iter()
        .find_map(|(object, field)| unwrapped(object.get(field)?).as_id());
    let bare = given.as_deref().map(|given| path::without_provider(given).unwrap_or(given));
    let is_from_get_acl = bare != given.as_deref() || node.has("PSChildName");
    let own_id = node.id("id").filter(|id| Some(id.as_str()) != bare);
    let path = bare.filter(|path| node::is_name(path) && own_id.is_none());
    let descriptor = match acl.get("sddl").map(|field| unwrapped(field).value.as_str()) {
        None => Ok(Descriptor::default()),
        Some(None) => Err("sddl is not text".to_owned()),
        Some(Some(text)) => descriptor::parse(text, domain),
    };
    let hands_down = |descriptor: &Descriptor| {
        descriptor
            .aces()
            .iter()
            .any(|ace| ace.flags.intersects(Flags::OBJECT_INHERIT | Flags::CONTAINER_INHERIT))
    };
    let looks_like_folder = path.is_some_and(|path| path::is_root(path) || path::ends_in_separator(path))
        || is_from_get_acl && descriptor.as_ref().is_ok_and(hands_down);
    let is_folder = says_folder(node).or(looks_like_folder.then_some(true));
    let id = match path {
        Some(path) if is_folder == Some(true) => path::of_folder(path),
        Some(path) => path.to_owned(),
        None => own_id?,
    };
    let takes_nothing =
        descriptor.as_ref().map_or(true, |it| it.is_protected || matches!(it.dacl, Dacl::Null));
    let item = Item {
        place: node.path.clone(),
        kind: is_folder.map(|is_folder| if is_folder { Kind::Collection } else { Kind::Document }),
        uid: node.id("uid"),
        parent: node.id("parent").or_else(|| path::parent(path?)),
        is_path: path.is_some() && node.id("parent").is_none(),
        is_from_get_acl,
        is_samba: node.is_set("samba") || descriptor.as_ref().is_ok_and(samba::made),
        awaits_inheritance: node.is_true("inherit") && !takes_nothing,
        descriptor,
    };
    Some((id, item))
}

fn says_folder(node: &Node<'_>) -> Option<bool> {
    let flag = ["folder", "PSIsContainer"].iter().find_map(|field| node.get(field)?.as_flag());
    flag.or_else(|| node.count("Attributes").map(|bits| bits & FILE_ATTRIBUTE_DIRECTORY != 0))
        .or_else(|| node.text("Attributes").map(|names| names.contains("Directory")))
}

/// Finds each item's folder among the others. Whatever holds something is a folder.
pub fn connect(items: &mut BTreeMap<String, Item>) {
    // A path that was typed may differ in case from those that Windows gives for what lies in it.
    let folded = |id: &str| id.contains('\\').then(|| id.to_lowercase());
    let mut spellings: BTreeMap<String, String> = BTreeMap::new();
    let ids: BTreeSet<String> = items.keys().inspect(|_| may_stop()).cloned().collect();
    for (id, _) in items.iter().filter(|(_, item)| item.kind != Some(Kind::Document)) {
        may_stop();
        spellings.extend(folded(id).map(|folded| (folded, id.clone())));
    }
    let mut folders = BTreeSet::new();
    for item in items.values_mut() {
        may_stop();
        let Some(parent) = &mut item.parent else { continue };
        if !ids.contains(parent)
            && let Some(listed) = folded(parent).and_then(|folded| spellings.get(&folded))
        {
            parent.clone_from(listed);
        }
        let mut above = Some(parent.clone());
        while let Some(folder) = above.take() {
            may_stop();
            if ids.contains(&folder) {
                folders.insert(folder);
            } else if item.is_path {
                above = path::parent(&folder);
            }
        }
    }
    for folder in folders {
        may_stop();
        items.entry(folder).and_modify(|item| item.kind = item.kind.or(Some(Kind::Collection)));
    }
}
