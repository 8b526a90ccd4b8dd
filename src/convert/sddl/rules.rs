//! Who gets a set of rights. Windows decides each bit by the first ACE that has it and matches, and needs them all.

use std::collections::BTreeSet;

use super::descriptor::{Ace, Dacl, Descriptor, Flags, READ_CONTROL};
use super::{samba, sid};
use crate::model::acl::AceType;
use crate::pg::may_stop;

/// Each round emits a run of allows or of denies, and far fewer runs than this fit in an item's layers.
const MAX_ROUNDS: usize = 200;

/// Each departure from what the server would do.
pub type Notes = BTreeSet<String>;

/// In a list of these, the first whose SID someone has decides. Whom none matches is denied.
#[derive(Clone, PartialEq, Eq)]
pub struct Rule {
    pub ace_type: AceType,
    pub sid: String,
    pub is_inherited: bool,
}

impl Rule {
    fn allowing(sid: &str) -> Self {
        Self { ace_type: AceType::Allow, sid: sid.to_owned(), is_inherited: false }
    }

    pub fn allows(&self) -> bool {
        self.ace_type == AceType::Allow
    }
}

/// Those whom `rules` allow, and who have a SID from each of `restrictions`.
#[derive(Default)]
pub struct Access {
    pub rules: Vec<Rule>,
    pub restrictions: Vec<Vec<String>>,
}

/// What is asked for.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The first is the one that a Unix mode stands for.
    pub bits: &'a [u32],
    pub is_samba: bool,
    /// A folder cannot have restrictions for its own sake, since they would reach its files.
    pub may_restrict: bool,
}

/// Who gets all the bits, or why a deny cannot be read.
pub fn access(descriptor: &Descriptor, request: Request<'_>, notes: &mut Notes) -> Result<Access, String> {
    let aces = match &descriptor.dacl {
        // Keeping the old entries would not do: a scan often fails just because a deny was added.
        Dacl::Missing => return Err("its DACL is not given".to_owned()),
        Dacl::Null => return Ok(Access { rules: vec![Rule::allowing(sid::EVERYONE)], ..Access::default() }),
        Dacl::Aces(aces) => aces,
    };
    let mut lists = Vec::new();
    for bit in request.bits {
        lists.push(rules_for(*bit, aces, descriptor, notes)?);
    }
    if let Some(bit) = request.bits.first().filter(|_| request.is_samba) {
        lists.push(rules_for(*bit, &samba::by_class(descriptor, *bit), descriptor, notes)?);
    }
    lists.dedup();
    let named: Vec<Rule> =
        lists.first().into_iter().flatten().filter(|rule| rule.allows()).cloned().collect();
    let mut access = all_of(lists, request.may_restrict, notes);
    // An allow for `tenant` does not reach guests, so those that Everyone makes needless on Windows still count.
    if access.rules.iter().any(|rule| sid::is_everyone(&rule.sid)) {
        let decided: BTreeSet<String> = access.rules.iter().map(|rule| rule.sid.clone()).collect();
        access.rules.extend(named.into_iter().filter(|rule| !decided.contains(&rule.sid)));
    }
    Ok(access)
}

/// The allows that come before any deny.
pub fn first_allows(rules: &[Rule]) -> impl Iterator<Item = &Rule> {
    rules.iter().take_while(|rule| rule.allows())
}

/// Makes one list out of several that must all allow. It never allows more than they do.
fn all_of(mut lists: Vec<Vec<Rule>>, may_restrict: bool, notes: &mut Notes) -> Access {
    let (mut access, mut decided) = (Access::default(), BTreeSet::new());
    for _ in 0..MAX_ROUNDS {
        may_stop();
        for list in &mut lists {
            list.retain(|rule| !decided.contains(&rule.sid));
            while list.pop_if(|rule| !rule.allows()).is_some() {}
        }
        if lists.iter().any(Vec::is_empty) {
            return access;
        }
        let mut next: Vec<Rule> =
            lists.iter().flat_map(|list| list.iter().take_while(|rule| !rule.allows())).cloned().collect();
        if next.is_empty() {
            next = common_allows(&lists);
        }
        if next.is_empty() {
            // Someone may get one bit through one group, and another through another.
            let only_allows = lists.iter().rposition(|list| list.iter().all(Rule::allows) && !is_open(list));
            if let Some(position) = only_allows.filter(|_| may_restrict) {
                let list = lists.remove(position);
                let admitted = access.rules.iter().chain(&list).filter(|rule| rule.allows());
                access.restrictions.push(admitted.map(|rule| rule.sid.clone()).collect());
                continue;
            }
            notes.insert(SPLIT_RIGHTS.to_owned());
            next.extend(lists.iter().flatten().find(|rule| !rule.allows()).cloned());
        }
        let is_last = next.is_empty() || next.iter().any(|rule| sid::is_everyone(&rule.sid));
        access.rules.extend(next.into_iter().filter(|rule| decided.insert(rule.sid.clone())));
        if is_last {
            return access;
        }
    }
    notes.insert("it has too many allows and denies, so the last allows grant nothing".to_owned());
    access
}

const SPLIT_RIGHTS: &str = "the rights that reading needs are split over several ACEs, so some who get them from \
                            different groups are kept out";

fn is_open(list: &[Rule]) -> bool {
    first_allows(list).any(|rule| sid::is_everyone(&rule.sid))
}

/// The allows that every list has before any deny.
fn common_allows(lists: &[Vec<Rule>]) -> Vec<Rule> {
    let narrow: Vec<&Vec<Rule>> = lists.iter().filter(|list| !is_open(list)).collect();
    let sids: Vec<BTreeSet<&str>> =
        narrow.iter().map(|list| first_allows(list).map(|rule| rule.sid.as_str()).collect()).collect();
    let candidates =
        narrow.first().copied().or(lists.first()).into_iter().flat_map(|list| first_allows(list));
    candidates.filter(|rule| sids.iter().all(|sids| sids.contains(rule.sid.as_str()))).cloned().collect()
}

/// The ACEs that can be the first to give or deny someone a bit, in order.
fn rules_for(
    bit: u32,
    aces: &[Ace],
    descriptor: &Descriptor,
    notes: &mut Notes,
) -> Result<Vec<Rule>, String> {
    let effective = aces.iter().filter(|ace| ace.is_effective());
    let mut rules = Vec::new();
    if bit == READ_CONTROL && !effective.clone().any(|ace| ace.names(sid::OWNER_RIGHTS)) {
        rules.extend(descriptor.owner.as_deref().map(Rule::allowing));
    }
    let mut decided: BTreeSet<String> = rules.iter().map(|rule| rule.sid.clone()).collect();
    let mut allows_everyone = false;
    for ace in effective.filter(|ace| ace.mask & bit != 0) {
        may_stop();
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
                notes.insert(format!("{reason}, so its allow grants nothing"));
                continue;
            }
            (AceType::Allow, Ok(sid)) if ace.is_conditional => {
                notes.insert(format!(
                    "the allow for {sid} has a condition or an object type, so it grants nothing"
                ));
                continue;
            }
            (AceType::Allow, Ok(sid)) => {
                if sid::comes_with_logon(&sid) {
                    notes.insert(format!("no directory says who logs on with {sid}, so its allow reaches only a group of that name"));
                }
                sid
            }
            (AceType::Deny, _) if allows_everyone => continue,
            (AceType::Deny, Err(reason)) => return Err(format!("a deny cannot be read: {reason}")),
            (AceType::Deny, Ok(sid)) if decided.contains(&sid) => continue,
            (AceType::Deny, Ok(sid)) => {
                if ace.is_conditional {
                    notes.insert(format!(
                        "the deny for {sid} has a condition or an object type, and is taken always to hold"
                    ));
                }
                if sid::comes_with_logon(&sid) {
                    notes.insert(format!(
                        "anyone might log on with {sid}, so its deny is taken to hold for all"
                    ));
                    break;
                }
                if sid::is_everyone(&sid) {
                    break;
                }
                sid
            }
        };
        allows_everyone |= sid::is_everyone(&sid);
        if decided.insert(sid.clone()) {
            rules.push(Rule {
                ace_type: ace.ace_type,
                sid,
                is_inherited: ace.flags.contains(Flags::INHERITED),
            });
        }
    }
    Ok(rules)
}
