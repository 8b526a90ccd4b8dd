//! What Windows copies from a folder's DACL to a file or a folder in it.

use std::collections::BTreeMap;

use super::descriptor::{Ace, Dacl, Descriptor, Flags, MAX_ACES, READ_DATA, READING};
use super::rules::Rule;
use super::sid;
use crate::model::acl::AceType;

/// Whom a folder lets read the files at any depth below it, and whom it may keep from reading some, in no order.
pub fn handed_down(folder: &Descriptor) -> Vec<Rule> {
    let mut rules = BTreeMap::new();
    for ace in folder.aces().iter().filter(|ace| ace.flags.contains(Flags::OBJECT_INHERIT)) {
        let sid = match (ace.ace_type, ace.trustee.as_deref()) {
            (_, Ok(sid::CREATOR_OWNER | sid::CREATOR_GROUP)) | (AceType::Allow, Err(_)) => continue,
            (AceType::Allow, _) if ace.is_conditional || ace.flags.contains(Flags::NO_PROPAGATE) => continue,
            (AceType::Allow, Ok(sid)) if ace.mask & READ_DATA != 0 => sid,
            (AceType::Allow, _) => continue,
            (AceType::Deny, _) if READING.iter().all(|bit| ace.mask & bit == 0) => continue,
            (AceType::Deny, Ok(sid)) if sid != sid::OWNER_RIGHTS && !sid::comes_with_logon(sid) => sid,
            (AceType::Deny, _) => sid::EVERYONE,
        };
        rules.entry((ace.ace_type, sid)).or_insert(ace.flags.contains(Flags::INHERITED));
    }
    rules
        .into_iter()
        .map(|((ace_type, sid), is_inherited)| Rule { ace_type, sid: sid.to_owned(), is_inherited })
        .collect()
}

/// Replaces the child's inherited ACEs with those that `parent` hands down.
pub fn inherit(child: &mut Descriptor, is_folder: bool, parent: &Descriptor) -> Result<(), String> {
    let mut aces = match std::mem::take(&mut child.dacl) {
        Dacl::Aces(aces) => aces,
        Dacl::Missing | Dacl::Null => Vec::new(),
    };
    aces.retain(|ace| !ace.flags.contains(Flags::INHERITED));
    let above = match &parent.dacl {
        Dacl::Aces(aces) => aces.as_slice(),
        Dacl::Null => &[],
        Dacl::Missing => return Err("it inherits from a folder whose DACL is not given".to_owned()),
    };
    let reaching = if is_folder { Flags::CONTAINER_INHERIT } else { Flags::OBJECT_INHERIT };
    for ace in above {
        if ace.flags.contains(reaching) {
            let known =
                |sid: &Option<String>| sid.clone().ok_or_else(|| "the creator is not given".to_owned());
            let trustee = match ace.trustee.as_deref() {
                Ok(sid::CREATOR_OWNER) => known(&child.owner),
                Ok(sid::CREATOR_GROUP) => known(&child.group),
                _ => ace.trustee.clone(),
            };
            aces.push(Ace { flags: Flags::INHERITED, trustee, ..*ace });
        }
        let onward = ace.flags & (Flags::OBJECT_INHERIT | Flags::CONTAINER_INHERIT);
        if is_folder && !onward.is_empty() && !ace.flags.contains(Flags::NO_PROPAGATE) {
            aces.push(Ace { flags: onward | Flags::INHERIT_ONLY | Flags::INHERITED, ..ace.clone() });
        }
    }
    if aces.len() > 2 * MAX_ACES {
        return Err("it inherits more ACEs than a DACL holds".to_owned());
    }
    child.dacl = Dacl::Aces(aces);
    Ok(())
}
