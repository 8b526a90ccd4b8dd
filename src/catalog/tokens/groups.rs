//! The groups that a token puts its user in.

use std::collections::BTreeSet;

use super::Bearer;
use crate::catalog::directory::Directory;
use crate::catalog::lapses;
use crate::catalog::records::{self, EntityKind};
use crate::model::Id;
use crate::pg::may_stop;
use crate::token::names;

/// Past this many denies, it is likely to be quicker to go through the groups.
const MOST_DENIES_READ: usize = 2000;

#[derive(Default)]
pub struct Groups {
    pub stated: Vec<Id>,
    /// Those that the user may be in. They deny, and give nothing.
    pub doubted: Vec<Id>,
}

impl Groups {
    /// What is in doubt rests on the entries too, so this holds for one view of the catalog.
    pub fn of(token: &Bearer, directory: &Directory, tenant: Id) -> Self {
        let mut groups = Self::default();
        let mut add = |name: &str, is_stated: bool| {
            for (group, is_sure) in groups_named(directory, tenant, name, token.issued) {
                if is_stated && is_sure { &mut groups.stated } else { &mut groups.doubted }.push(group);
            }
        };
        token.groups.iter().flatten().for_each(|name| add(name, true));
        match token.groups.as_deref().and_then(parts) {
            Some(parts) => parts.iter().for_each(|part| add(part, false)),
            None => groups.doubted = denied_groups(directory, tenant),
        }
        groups
    }
}

fn parts(groups: &[String]) -> Option<BTreeSet<String>> {
    groups.iter().try_fold(BTreeSet::new(), |mut all, group| {
        all.extend(names::parts(group)?);
        Some(all)
    })
}

fn is_group(directory: &Directory, id: Id) -> bool {
    directory.entity(id).is_some_and(|entity| entity.kind == EntityKind::Group)
}

/// The groups that a name may mean in a token of that age, and whether it surely does.
fn groups_named(directory: &Directory, tenant: Id, name: &str, issued: Option<i64>) -> Vec<(Id, bool)> {
    may_stop();
    let by_id = |name: String| directory.entity_id(tenant, EntityKind::Group, name.as_bytes());
    let mut groups = Vec::new();
    for group in names::group_spellings(name).into_iter().filter_map(by_id) {
        let is_sure = !directory.tokens.was_anothers(group, issued);
        groups.push((group, is_sure));
        if names::is_global(name) {
            let is_refused = directory.entity(group).is_none_or(|group| group.refused);
            let load = || records::first_groups(group, is_refused).into();
            let firsts = directory.tokens.first_groups.get(&group, load);
            let firsts = firsts.iter().copied().filter(|(first, _)| is_group(directory, *first));
            // What an earlier release stored may have been nested by hand.
            let is_sure = is_sure && !is_refused;
            groups.extend(firsts.map(|(first, by)| (first, is_sure && by.is_source() && lapses::grants(by))));
        }
    }
    groups
}

fn denied_groups(directory: &Directory, tenant: Id) -> Vec<Id> {
    match records::denied_principals(tenant, MOST_DENIES_READ) {
        Some(principals) => principals.into_iter().filter(|id| is_group(directory, *id)).collect(),
        None => records::denied_groups(tenant),
    }
}
