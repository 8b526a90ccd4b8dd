//! Says "the first ACE that matches decides" in a model where a resource's denies come before its allows.
//!
//! The rules are cut into layers, each a run of denies and then a run of allows. The item takes the first, and inherits
//! the others in order from collections made for them. Those also carry its restrictions.

use super::rules::{Access, Notes, Rule};
use super::sid;
use crate::convert::document::{Entry, Principal, Verbs, as_set};
use crate::model::acl::AceType;

/// Each layer is a level of the tree, whose depth is limited.
const MAX_LAYERS: usize = 8;

const RECORD: &str = "handed-down";

#[derive(Clone, Default)]
pub struct Layer {
    pub entries: Vec<Entry>,
    pub restricted_to: Option<Vec<Principal>>,
}

/// The layers, of which there is at least one.
pub fn of(Access { mut rules, restrictions }: Access, verbs: Verbs, notes: &mut Notes) -> Vec<Layer> {
    // Whom nothing allows is denied anyway.
    while rules.pop_if(|rule| !rule.allows()).is_some() {}
    let runs: Vec<&[Rule]> = rules.chunk_by(|one, next| !one.allows() || next.allows()).collect();
    let mut layers = vec![Layer::default(); runs.len().min(MAX_LAYERS).max(restrictions.len() + 1)];
    if runs.len() > MAX_LAYERS {
        notes.insert(format!("allows and denies alternate more than {MAX_LAYERS} times, so the last denies come before their allows"));
    }
    for (position, run) in runs.into_iter().enumerate() {
        let entries = run.iter().flat_map(|rule| entries(rule, verbs));
        if let Some(layer) = layers.get_mut(position.min(MAX_LAYERS - 1)) {
            layer.entries.extend(entries);
        }
    }
    for (layer, sids) in layers.iter_mut().skip(1).zip(restrictions) {
        layer.restricted_to = Some(restriction(&sids));
    }
    layers.into_iter().map(|layer| Layer { entries: as_set(layer.entries), ..layer }).collect()
}

fn entries(rule: &Rule, verbs: Verbs) -> impl Iterator<Item = Entry> {
    let entry = move |principal| Entry {
        inherited: Some(rule.is_inherited),
        ..Entry::new(rule.ace_type, principal, verbs)
    };
    principals(&rule.sid).into_iter().map(entry)
}

/// What a folder hands down to files, if that is not just its own `layers`. These entries have expired, so they decide
/// nothing. sql/sync/shares.sql compares them with those of the next listing.
pub fn record(handed_down: &[Rule], layers: &[Layer]) -> Vec<Entry> {
    let record = as_set(handed_down.iter().flat_map(|rule| entries(rule, Verbs::List)));
    if record == as_set(layers.iter().flat_map(|layer| layer.entries.iter().cloned())) {
        return Vec::new();
    }
    // This says that there is a record, even an empty one.
    let mark = Entry {
        inherited: Some(false),
        ..Entry::new(AceType::Allow, Principal::AccessGroup(RECORD.to_owned()), Verbs::List)
    };
    let expired = |entry| Entry { expires_at: Some("1970-01-01T00:00:00Z".to_owned()), ..entry };
    record.into_iter().chain([mark]).map(expired).collect()
}

pub fn restriction(sids: &[String]) -> Vec<Principal> {
    as_set(sids.iter().flat_map(|sid| principals(sid)))
}

/// A SID does not say whether it is a user's or a group's.
fn principals(sid: &str) -> Vec<Principal> {
    if sid::is_everyone(sid) {
        vec![Principal::Tenant]
    } else {
        vec![Principal::Alias(sid.to_owned()), Principal::Group(sid.to_owned())]
    }
}
