//! Files and folders of a Windows or Samba share, each with its security descriptor in SDDL.
//!
//! Windows copies inherited ACEs into each DACL, and checks only the DACL of the file that is opened. So every item
//! stands alone here too. Its owner is not imported: owning a file on Windows gives no right to read it.
//! Linux also checks each folder on the way, which a Samba folder's restriction stands for.

mod descriptor;
mod inheritance;
mod item;
mod layers;
mod path;
mod rules;
mod samba;
mod sid;

use std::collections::BTreeMap;

use self::descriptor::{Dacl, Descriptor, READING};
use self::item::Item;
use self::rules::{Notes, Request};
use super::document::{Document, Kind, Resource, Verbs};
use super::pages;
use super::tree::Tree;
use super::{Failure, Options};
use crate::model::MAX_DEPTH;
use crate::model::keyword::{Invalid, quoted};
use crate::pg::may_stop;

/// Inheritance multiplies a small input. More ACEs than this would not fit in a document.
const MAX_TOTAL_ACES: usize = 500_000;

/// So does a deep path, which names many folders.
const MAX_BYTES_OF_NAMED_FOLDERS: usize = 64 << 20;

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let domain = options.domain_sid.map(|text| {
        sid::numeric(&text.trim().to_ascii_uppercase()).ok_or_else(|| {
            let hint = "Give the domain's SID, such as S-1-5-21-1004336348-1177238915-682003330.".to_owned();
            Failure::Argument(Invalid { problem: format!("invalid domain_sid {}", quoted(text)), hint })
        })
    });
    let domain = domain.transpose()?;
    let mut items = BTreeMap::new();
    pages::for_each(pages, document, |page, document| {
        let list = page.get("value").filter(|list| list.value.is_array());
        for node in list.as_ref().unwrap_or(page).each() {
            let problem = || pages::unexpected(&node, "an object with a usable \"path\" or \"id\"");
            match item::read(&node, domain.as_deref()) {
                Some((id, item)) => drop(items.insert(id, item)),
                None if list.is_some() => document.skip(&node.path, &problem()),
                None => return Err(problem()),
            }
        }
        Ok(())
    })?;
    (document.flattened, document.reusable_ids) = (true, true);
    item::connect(&mut items);
    hand_down(&mut items)?;
    let mut tree = Tree::new(options.collection);
    for (id, item) in &items {
        may_stop();
        add(id, item.kind.unwrap_or(Kind::Document), item, &mut tree, document);
        // If it is a folder after all, what an earlier call put below it depends on it.
        if item.kind.is_none() && item.is_from_get_acl && item.is_samba && document.incomplete {
            add(id, Kind::Collection, item, &mut tree, document);
        }
    }
    add_named_folders(&items, options.collection, &mut tree)?;
    tree.write(document);
    Ok(())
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
                    inheritance::inherit(&mut own, *kind == Some(Kind::Collection), above.as_ref()?)?;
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

fn add(id: &str, kind: Kind, item: &Item, tree: &mut Tree<'_>, document: &mut Document) {
    let (mut parent, mut notes) = (item.parent.clone(), Notes::new());
    let is_folder = kind == Kind::Collection;
    let decided = item.descriptor.as_ref().map_err(String::clone).and_then(|descriptor| {
        let request = Request { bits: &READING, is_samba: item.is_samba, may_restrict: !is_folder };
        let readers = rules::access(descriptor, request, &mut notes)?;
        let passers = if is_folder && item.is_samba { samba::passers(descriptor, &mut notes)? } else { None };
        let mut layers = layers::of(readers, Verbs::on(kind), &mut notes);
        let handed_down = if is_folder { inheritance::handed_down(descriptor) } else { Vec::new() };
        // A mode is never handed down.
        if is_folder && !(item.is_samba && handed_down.is_empty()) {
            let record = layers::record(&handed_down, &layers);
            layers.iter_mut().take(1).for_each(|own| own.entries.extend_from_slice(&record));
        }
        Ok((layers, passers))
    });
    let (mut layers, passers) = match decided {
        Ok(decided) => decided,
        Err(reason) => return tree.add(kind, Resource::refused(id, &reason), parent),
    };
    notes.iter().for_each(|reason| document.note(&item.place, (kind, id), reason));
    // From the last layer, which inherits nothing, down to the item. No Windows name holds a bar.
    let mut inherit_from_parent = Some(false);
    while let Some(layer) = layers.pop() {
        let resource = Resource { inherit_from_parent, acl: Some(layer.entries), ..Resource::new(id) };
        if layers.is_empty() {
            let restricted_to = is_folder.then(|| passers.as_deref().map(layers::restriction));
            tree.add(kind, Resource { uid: item.uid.clone(), restricted_to, ..resource }, parent.take());
        } else {
            let name = format!("{id}|{}", layers.len() + 1);
            let resource =
                Resource { id: name.clone(), restricted_to: Some(layer.restricted_to), ..resource };
            tree.add(Kind::Collection, resource, parent.replace(name));
        }
        inherit_from_parent = Some(true);
    }
}

/// Adds the folders that items lie in and that are not listed, so that a later call finds all that is below them.
/// sql/sync/shares.sql leaves those that exist as they are.
fn add_named_folders(items: &BTreeMap<String, Item>, root: &str, tree: &mut Tree<'_>) -> Result<(), Failure> {
    let (mut bytes, mut named) = (0, BTreeMap::new());
    for (_, item) in items.iter().filter(|(id, _)| *id != root) {
        let mut above = item.parent.clone();
        // Nobody is known to get through the folder of a Samba file. The top of a share is the share's own affair.
        let mut is_closed = item.is_samba && item.kind != Some(Kind::Collection);
        while let Some(id) = above.take().filter(|id| !tree.has_collection(id)) {
            is_closed &= !path::is_root(&id);
            if !named.contains_key(&id) {
                bytes += id.len();
                above = path::parent(&id).filter(|_| item.is_path);
            }
            named.entry(id).or_insert((false, above.clone())).0 |= std::mem::take(&mut is_closed);
        }
        if bytes > MAX_BYTES_OF_NAMED_FOLDERS {
            return Err(Failure::TooLarge("the paths name more than 64 MB of folders that are not listed"));
        }
    }
    for (id, (is_closed, parent)) in named {
        may_stop();
        let restricted_to = is_closed.then(|| Some(Vec::new()));
        tree.add(
            Kind::Collection,
            Resource { partial: Some(true), restricted_to, ..Resource::standalone(&id) },
            parent,
        );
    }
    Ok(())
}
