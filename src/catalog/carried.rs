//! Readers' answers on their way across changes to the catalog.
//!
//! When the catalog changes, the answers of each reader who has many are set aside, and the changes are logged. If
//! that reader comes back, each changed document is decided again. A change to their user, or to a collection in a way
//! that concerns them, drops the lot.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::authorizer::Authorizer;
use super::key::Key;
use super::listing::Listing;
use super::memory;
use super::reader::{Answers, FEWEST_ANSWERS, Reader, Request};
use super::store::{Entries, Rules};
use crate::model::Id;
use crate::model::acl::Entry;
use crate::model::check_spec::Fact;
use crate::model::decide::{Gate, Resource};
use crate::model::user::{Principal, User};

/// Catching up with one change costs about as much as listing this many documents.
const ANSWERS_PER_CHANGE: usize = 16;

/// The fewest answers are worth this many changes.
const FREE_CHANGES: usize = 4;

pub struct Change {
    pub tenant: Id,
    pub subject: Subject,
}

pub enum Subject {
    Document(Box<[u8]>),
    /// `None` if it is not there. Before, that may also mean that it was not cached, and so had decided nothing.
    Collection {
        before: Option<Rules>,
        after: Option<Rules>,
    },
}

struct SetAside {
    user: Rc<User>,
    answers: Answers,
    /// By tenant.
    listings: Vec<(Id, Listing)>,
    /// The number of the first change that they lack, and of the first that is too many.
    lacks: usize,
    until: usize,
}

#[derive(Default)]
pub struct Carried {
    readers: FxHashMap<Rc<Request>, SetAside>,
    log: Vec<Change>,
    /// The number of the first change in the log.
    first: usize,
}

impl Carried {
    pub fn set_aside(&mut self, request: Rc<Request>, reader: Reader) {
        let (user, answers, listings) = reader.into_answers();
        let count = answers.count() + listings.iter().map(|(_, listing)| listing.count()).sum::<usize>();
        if count >= FEWEST_ANSWERS && memory::has_room_in(&self.readers) {
            let lacks = self.first + self.log.len();
            let until = lacks + FREE_CHANGES + count / ANSWERS_PER_CHANGE;
            self.readers.insert(request, SetAside { user, answers, listings, lacks, until });
        }
    }

    pub fn note(&mut self, changes: Vec<Change>) {
        self.log.extend(changes);
        let next = self.first + self.log.len();
        self.readers.retain(|_, kept| next <= kept.until);
        let first = self.readers.values().map(|kept| kept.lacks).min().unwrap_or(next);
        self.log.drain(..first - self.first);
        self.first = first;
    }

    /// Gives a new reader whatever still holds of their earlier answers.
    pub fn restore(&mut self, request: &Request, reader: &mut Reader) -> Option<()> {
        let SetAside { user, mut answers, mut listings, lacks, .. } = self.readers.remove(request)?;
        // The directory keeps a user until they change.
        Rc::ptr_eq(&user, &reader.user).then_some(())?;
        let mut has_gained = false;
        for Change { tenant, subject } in self.log.get(lacks - self.first..)? {
            let authorizer = reader.authorizer(*tenant)?;
            match subject {
                _ if !authorizer.who.is_inside() => {}
                Subject::Collection { before, after } => {
                    is_no_concern(&authorizer, before.as_ref(), after.as_ref()?).then_some(())?
                }
                Subject::Document(name) => {
                    let key = Key::from_text(name);
                    let judged = authorizer.resource(true, key).known().map(|found| authorizer.judge(&found));
                    has_gained |= judged.is_some_and(|judged| !judged.verdict.is_empty());
                    listings.retain_mut(|(of, listing)| of != tenant || listing.revise(name, judged));
                    if let Key::Integer(id) = key {
                        answers.by_integer.each(|bitmap| bitmap.forget(id));
                    }
                }
            }
        }
        // These may pass too many rows, since the check comes after them.
        answers
            .candidates
            .retain(|(_, fact, _)| *fact == Fact::Collection || *fact == Fact::Document && !has_gained);
        answers.sifted.retain(|_| !has_gained);
        for (tenant, listing) in listings {
            reader.authorizer(tenant)?.adopt(listing);
        }
        reader.answers = answers;
        Some(())
    }
}

/// Whether a change to a collection leaves every answer of this reader as it was.
fn is_no_concern(authorizer: &Authorizer, before: Option<&Rules>, after: &Rules) -> bool {
    let Some(before) = before else {
        let inheriting = Resource { parent: Some(after.resource.id), inherits: true, ..Resource::default() };
        return !authorizer.content.may_have_links()
            && authorizer.content.collection_with_id(after.resource.id).is_some_and(|now| {
                [&*authorizer.met(now), &inheriting]
                    .into_iter()
                    .all(|resource| authorizer.decide(resource).passing(Gate::Acl).is_empty())
            });
    };
    let seen =
        |rules: &Rules| (rules.entries == Entries::Read).then(|| as_seen(&authorizer.who, &rules.resource));
    seen(before).is_some_and(|before| Some(before) == seen(after))
}

/// Without the entries that name others.
fn as_seen(who: &Principal, resource: &Resource) -> Resource {
    let is_theirs = |entry: &&Entry| who.matches(entry.principal, entry.ace_type, true);
    Resource { entries: resource.entries.iter().filter(is_theirs).copied().collect(), ..resource.clone() }
}
