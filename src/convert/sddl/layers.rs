//! Says "the first ACE that matches decides" in a model where a resource's denies come before its allows.
//!
//! A DACL is cut into layers, each a run of denies and then a run of allows. The item takes the first, and inherits
//! the others in order from collections made for them.

use std::collections::BTreeSet;

use super::descriptor::{Ace, Descriptor, Flags};
use super::sid;
use crate::convert::document::{Entry, Principal, Verbs, as_set};
use crate::model::acl::AceType;

/// Each layer is a level of the tree, whose depth is limited.
const MAX_LAYERS: usize = 8;

/// The layers, of which there is at least one; or why a deny cannot be read. `notes` gets each departure from Windows.
pub fn of(
    aces: &[Ace],
    descriptor: &Descriptor,
    verbs: Verbs,
    notes: &mut Vec<String>,
) -> Result<Vec<Vec<Entry>>, String> {
    let mut rules = deciding_rules(aces, descriptor, notes)?;
    // Whom nothing allows is denied anyway.
    while rules.pop_if(|(ace_type, _)| *ace_type == AceType::Deny).is_some() {}
    let runs: Vec<_> =
        rules.chunk_by(|one, next| (one.0, next.0) != (AceType::Allow, AceType::Deny)).collect();
    let mut layers = vec![Vec::new(); runs.len().clamp(1, MAX_LAYERS)];
    if runs.len() > MAX_LAYERS {
        notes.push(format!("allows and denies alternate more than {MAX_LAYERS} times, so the last denies come before their allows"));
    }
    for (position, run) in runs.into_iter().enumerate() {
        let entries = run.iter().flat_map(|(ace_type, sid)| {
            principals(sid).into_iter().map(|principal| Entry {
                ace_type: *ace_type,
                principal,
                verbs,
                expires_at: None,
            })
        });
        if let Some(layer) = layers.get_mut(position.min(MAX_LAYERS - 1)) {
            layer.extend(entries);
        }
    }
    Ok(layers.into_iter().map(as_set).collect())
}

fn is_everyone(sid: &str) -> bool {
    [sid::EVERYONE, sid::AUTHENTICATED_USERS].contains(&sid)
}

/// A SID does not say whether it is a user's or a group's.
fn principals(sid: &str) -> Vec<Principal> {
    if is_everyone(sid) {
        vec![Principal::Tenant]
    } else {
        vec![Principal::Alias(sid.to_owned()), Principal::Group(sid.to_owned())]
    }
}

/// The ACEs that can be the first to match someone, in order.
fn deciding_rules(
    aces: &[Ace],
    descriptor: &Descriptor,
    notes: &mut Vec<String>,
) -> Result<Vec<(AceType, String)>, String> {
    let (mut rules, mut decided, mut allows_everyone) = (Vec::new(), BTreeSet::new(), false);
    for ace in aces.iter().filter(|ace| !ace.flags.contains(Flags::INHERIT_ONLY)) {
        let trustee = match ace.trustee.as_deref() {
            Ok(sid::OWNER_RIGHTS) => {
                descriptor.owner.clone().ok_or_else(|| "OW needs the descriptor's owner".to_owned())
            }
            // These stand in for someone when the ACE is inherited, and are in nobody's token.
            Ok(sid::CREATOR_OWNER | sid::CREATOR_GROUP) => continue,
            _ => ace.trustee.clone(),
        };
        let sid = match (ace.ace_type, trustee) {
            (AceType::Allow, Err(reason)) => {
                notes.push(format!("{reason}, so its allow grants nothing"));
                continue;
            }
            (AceType::Allow, Ok(sid)) if ace.is_conditional => {
                notes.push(format!(
                    "the allow for {sid} has a condition or an object type, so it grants nothing"
                ));
                continue;
            }
            (AceType::Allow, Ok(sid)) => {
                if sid::comes_with_logon(&sid) {
                    notes.push(format!("no directory says who logs on with {sid}, so its allow reaches only a group of that name"));
                }
                sid
            }
            // Later allows still count, because an allow for `tenant` does not reach guests.
            (AceType::Deny, _) if allows_everyone => continue,
            (AceType::Deny, Err(reason)) => return Err(format!("a deny cannot be read: {reason}")),
            (AceType::Deny, Ok(sid)) if decided.contains(&sid) => continue,
            (AceType::Deny, Ok(sid)) => {
                if ace.is_conditional {
                    notes.push(format!(
                        "the deny for {sid} has a condition or an object type, and is taken always to hold"
                    ));
                }
                if sid::comes_with_logon(&sid) {
                    notes.push(format!(
                        "anyone might log on with {sid}, so its deny is taken to hold for all"
                    ));
                    break;
                }
                if is_everyone(&sid) {
                    break;
                }
                sid
            }
        };
        allows_everyone |= is_everyone(&sid);
        if decided.insert(sid.clone()) {
            rules.push((ace.ace_type, sid));
        }
    }
    Ok(rules)
}
