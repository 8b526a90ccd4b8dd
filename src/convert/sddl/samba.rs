//! What Linux adds to the descriptors that Samba makes from modes and POSIX ACLs.

use std::collections::BTreeMap;

use super::descriptor::{Ace, Descriptor, Flags, TRAVERSE};
use super::rules::{self, Notes, Request};
use super::sid;
use crate::model::acl::AceType;

const SYSTEM: &str = "S-1-5-18";
const UNIX_ACCOUNT: &str = "S-1-22-";
const UNIX_USER: &str = "S-1-22-1-";
const UNIX_GROUP: &str = "S-1-22-2-";

/// Whether a descriptor names a Unix account, or has the form that a mode gets: an allow for the owner, one for the
/// group and one for Everyone, even if that allows nothing. Windows has that form too, with SYSTEM among the classes.
pub fn made(descriptor: &Descriptor) -> bool {
    let aces = descriptor.aces();
    let allows = || aces.iter().filter(|ace| ace.ace_type == AceType::Allow);
    let has_class =
        |sid: Option<&str>| sid.is_some_and(|sid| allows().any(|ace| ace.flags.is_empty() && ace.names(sid)));
    let classes = [descriptor.owner.as_deref(), descriptor.group.as_deref(), Some(sid::EVERYONE)];
    let trustees = aces.iter().filter_map(|ace| ace.trustee.as_deref().ok());
    trustees.chain(classes.into_iter().flatten()).any(|sid| sid.starts_with(UNIX_ACCOUNT))
        || allows().any(|ace| ace.mask == 0 && ace.is_effective())
        || descriptor.is_protected
            && !classes.contains(&Some(SYSTEM))
            && allows().count() == aces.len()
            && classes.into_iter().all(has_class)
}

/// The allows as Linux reads them: someone's first class decides, so an ACE that lacks the bit denies it.
pub fn by_class(descriptor: &Descriptor, bit: u32) -> Vec<Ace> {
    let mut has_bit = BTreeMap::new();
    for ace in descriptor.aces().iter().filter(|ace| ace.ace_type == AceType::Allow && ace.is_effective()) {
        *has_bit.entry(&ace.trustee).or_insert(false) |= ace.mask & bit != 0;
    }
    // Any of someone's groups may allow. A SID that may be a user's denies before those do.
    let rank = |trustee: &Result<String, String>, allows: bool| match trustee.as_deref().ok() {
        Some(sid) if sid::is_everyone(sid) => 5,
        Some(sid) if descriptor.owner.as_deref() == Some(sid) => 0,
        Some(sid) if sid.starts_with(UNIX_USER) && allows => 1,
        _ if allows => 3,
        Some(sid) if sid.starts_with(UNIX_GROUP) || descriptor.group.as_deref() == Some(sid) => 4,
        _ => 2,
    };
    let mut classes: Vec<_> = has_bit.into_iter().collect();
    classes.sort_by_key(|(trustee, allows)| (rank(trustee, *allows), !allows));
    while classes.pop_if(|(_, allows)| !*allows).is_some() {}
    let ace = |(trustee, allows): (&Result<String, String>, bool)| Ace {
        ace_type: if allows { AceType::Allow } else { AceType::Deny },
        flags: Flags::empty(),
        mask: bit,
        trustee: trustee.clone(),
        is_conditional: false,
    };
    classes.into_iter().map(ace).collect()
}

/// The SIDs that may pass through a folder to what lies below, or `None` if everyone may.
pub fn passers(folder: &Descriptor, notes: &mut Notes) -> Result<Option<Vec<String>>, String> {
    let request = Request { bits: &[TRAVERSE], is_samba: true, may_restrict: false };
    let rules = rules::access(folder, request, notes)?.rules;
    let sids: Vec<String> = rules::first_allows(&rules).map(|rule| rule.sid.clone()).collect();
    if rules.iter().skip(sids.len()).any(rules::Rule::allows) {
        let reason = "the folder keeps someone out whom a wider class would let through, so that class is kept out too";
        notes.insert(reason.to_owned());
    }
    Ok((!sids.iter().any(|sid| sid::is_everyone(sid))).then_some(sids))
}
