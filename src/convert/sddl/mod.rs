//! Windows files and folders, each with its security descriptor in SDDL.
//!
//! Windows copies inherited ACEs into each DACL, and checks only the DACL of the file that is opened. So every item
//! stands alone here too. Its owner is not imported: owning a file on Windows gives no right to read it.

mod descriptor;
mod inheritance;
mod layers;
mod sid;

use std::collections::BTreeMap;

use self::descriptor::{Ace, Dacl, Descriptor, Flags};
use super::document::{Document, Kind, Resource, Verbs};
use super::node::Node;
use super::pages;
use super::tree::Tree;
use super::{Failure, Options};
use crate::model::MAX_DEPTH;
use crate::model::acl::AceType;
use crate::model::keyword::{Invalid, quoted};
use crate::pg::may_stop;

/// Inheritance multiplies a small input. More ACEs than this would not fit in a document.
const MAX_TOTAL_ACES: usize = 500_000;

struct Item {
    path: String,
    kind: Kind,
    uid: Option<String>,
    parent: Option<String>,
    /// Its descriptor lacks what its folder hands down.
    awaits_inheritance: bool,
    descriptor: Result<Descriptor, String>,
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let domain = options.domain_sid.map(|text| {
        sid::numeric(&text.trim().to_ascii_uppercase()).ok_or_else(|| {
            let hint = "Give the domain's SID, such as S-1-5-21-1004336348-1177238915-682003330.".to_owned();
            Failure::Argument(Invalid { problem: format!("invalid domain_sid {}", quoted(text)), hint })
        })
    });
    let domain = domain.transpose()?;
    let mut items = BTreeMap::new();
    pages::for_each(pages, document, |node, _| {
        let (id, item) = read_item(node, domain.as_deref())
            .ok_or_else(|| pages::unexpected(node, "an object with a usable \"path\" or \"id\""))?;
        items.insert(id, item);
        Ok(())
    })?;
    hand_down(&mut items)?;
    let mut tree = Tree::new(options.collection);
    for (id, item) in items {
        may_stop();
        add(&id, item, &mut tree, document);
    }
    tree.add_missing_parents();
    tree.write(document);
    Ok(())
}

fn read_item(node: &Node<'_>, domain: Option<&str>) -> Option<(String, Item)> {
    let path = node.id("path").or_else(|| node.id("FullName"));
    let id = node.id("id").or_else(|| path.clone())?;
    let folder_in_path = path.filter(|path| *path == id).and_then(|path| {
        let (folder, _) = path.trim_end_matches(['\\', '/']).rsplit_once(['\\', '/'])?;
        (!folder.is_empty()).then(|| folder.to_owned())
    });
    let descriptor = match node.get("sddl").map(|field| field.value.as_str()) {
        None => Ok(Descriptor::default()),
        Some(None) => Err("sddl is not text".to_owned()),
        Some(Some(text)) => descriptor::parse(text, domain),
    };
    let takes_nothing =
        descriptor.as_ref().map_or(true, |it| it.is_protected || matches!(it.dacl, Dacl::Null));
    let item = Item {
        path: node.path.clone(),
        kind: if node.is_true("folder") || node.is_true("PSIsContainer") {
            Kind::Collection
        } else {
            Kind::Document
        },
        uid: node.id("uid"),
        parent: node.id("parent").or(folder_in_path),
        awaits_inheritance: node.is_true("inherit") && !takes_nothing,
        descriptor,
    };
    Some((id, item))
}

/// Completes the descriptors that ask for it, a level of the tree at a time.
fn hand_down(items: &mut BTreeMap<String, Item>) -> Result<(), Failure> {
    let mut waiting: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (id, item) in items.iter().filter(|(_, item)| item.awaits_inheritance) {
        may_stop();
        waiting.entry(item.parent.clone().unwrap_or_default()).or_default().push(id.clone());
    }
    let is_ready = |id: &&String| items.get(*id).is_some_and(|item| !item.awaits_inheritance);
    let mut level: Vec<String> = waiting.keys().filter(is_ready).cloned().collect();
    let mut total = 0;
    for _ in 0..MAX_DEPTH {
        for folder in std::mem::take(&mut level) {
            let (Some(children), Some(above)) = (waiting.remove(&folder), items.get(&folder)) else {
                continue;
            };
            let above =
                above.descriptor.clone().map_err(|_| "it inherits from a folder that is refused".to_owned());
            for id in children {
                may_stop();
                let Some(Item { descriptor, kind, awaits_inheritance, .. }) = items.get_mut(&id) else {
                    continue;
                };
                *descriptor = std::mem::replace(descriptor, Ok(Descriptor::default())).and_then(|mut own| {
                    inheritance::inherit(&mut own, *kind == Kind::Collection, above.as_ref()?)?;
                    Ok(own)
                });
                *awaits_inheritance = false;
                if let Ok(Descriptor { dacl: Dacl::Aces(aces), .. }) = &above {
                    total += aces.len();
                }
                if total > MAX_TOTAL_ACES {
                    return Err(Failure::TooLarge("the items inherit more than 500,000 ACEs"));
                }
                level.push(id);
            }
        }
    }
    for item in items.values_mut().filter(|item| item.awaits_inheritance) {
        item.descriptor = Err("it inherits from a folder that is not among the items".to_owned());
    }
    Ok(())
}

fn add(id: &str, item: Item, tree: &mut Tree<'_>, document: &mut Document) {
    let Item { path, kind, uid, mut parent, descriptor, .. } = item;
    let mut notes = Vec::new();
    let layers = descriptor.and_then(|descriptor| {
        let trustee = Ok(sid::EVERYONE.to_owned());
        let everyone =
            [Ace { ace_type: AceType::Allow, flags: Flags::empty(), trustee, is_conditional: false }];
        match &descriptor.dacl {
            // Keeping the old entries would not do: a scan often fails just because a deny was added.
            Dacl::Missing => Err("its DACL is not given".to_owned()),
            Dacl::Null => layers::of(&everyone, &descriptor, Verbs::on(kind), &mut notes),
            Dacl::Aces(aces) => layers::of(aces, &descriptor, Verbs::on(kind), &mut notes),
        }
    });
    let mut layers = match layers {
        Ok(layers) => layers,
        Err(reason) => return tree.add(kind, Resource::refused(id, &reason), parent),
    };
    notes.iter().for_each(|reason| document.note(&path, (kind, id), reason));
    // From the last layer, which inherits nothing, down to the item. No Windows name holds a bar.
    let mut inherit_from_parent = Some(false);
    while layers.len() > 1 {
        let name = format!("{id}|{}", layers.len());
        let layer = Resource { inherit_from_parent, acl: layers.pop(), ..Resource::new(&name) };
        tree.add(Kind::Collection, layer, parent.replace(name));
        inherit_from_parent = Some(true);
    }
    tree.add(kind, Resource { uid, inherit_from_parent, acl: layers.pop(), ..Resource::new(id) }, parent);
}
