//! The records of loaders that fetch content together with its readers. Each has a flat list, and none denies.

mod elastic;
mod frameworks;
mod names;
mod onyx;
mod record;

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Document, Entry, Group, Kind, Principal, Resource, Verbs};
use super::node::Node;
use super::shares::NO_LIST;
use super::tree::Tree;
use super::{Failure, Options, pages};
use crate::model::acl::AceType;
use crate::model::json::Malformed;
use crate::pg::may_stop;
use names::Names;
use record::Record;

pub use elastic::ELASTIC;
pub use frameworks::{LANGCHAIN, LLAMAINDEX, UNSTRUCTURED};
pub use onyx::ONYX;

/// Whom a record lets read, each as a principal or as the reason why it is not understood.
type Readers = Vec<Result<Principal, String>>;

/// How one loader writes its records. Which one is never guessed, as a file's author can add fields to its metadata.
pub struct Loader {
    /// The fields that may hold a document's id, best first.
    ids: &'static [&'static str],
    /// `None` if the record has no list.
    readers: fn(&Record<'_>, &Names<'_>, &str) -> Option<Readers>,
    people: Option<People>,
}

/// How a loader says who is in its groups.
struct People {
    /// `None` if the record is not about people.
    read: fn(&Record<'_>, &Names<'_>) -> Option<Result<Memberships, &'static str>>,
    /// Whether a record is one person's. Then no record says that a group has lost its last member.
    is_by_person: bool,
}

/// Ids of groups, each with members.
type Memberships = Vec<(String, Vec<Principal>)>;

/// What the chunks of one document have said.
struct Item {
    path: String,
    readers: Option<BTreeSet<Principal>>,
    chunks_differ: bool,
}

impl Item {
    /// No chunk says that it is the newer, so only those whom all let in are let in.
    fn add(&mut self, readers: BTreeSet<Principal>) {
        self.readers = Some(match self.readers.take() {
            Some(earlier) if earlier != readers => {
                self.chunks_differ = true;
                let admits = |list: &BTreeSet<Principal>, one: &Principal| {
                    list.contains(one) || list.contains(&Principal::Tenant)
                };
                let both =
                    earlier.union(&readers).filter(|one| admits(&earlier, one) && admits(&readers, one));
                both.cloned().collect()
            }
            _ => readers,
        });
    }
}

struct Batch<'a> {
    loader: &'a Loader,
    names: Names<'a>,
    items: BTreeMap<String, Item>,
    /// `None` until a record about people has come.
    groups: Option<BTreeMap<String, BTreeSet<Principal>>>,
}

pub fn convert(
    loader: &Loader,
    pages: &str,
    options: Options<'_>,
    document: &mut Document,
) -> Result<(), Failure> {
    let mut batch = Batch { loader, names: Names(options.collection), items: BTreeMap::new(), groups: None };
    let mut search = elastic::Search::default();
    pages::for_each(pages, document, |page, document| {
        // An array among the pages holds the chunks of one file.
        let several = search.hits(page, document).or_else(|| page.value.is_array().then(|| page.each()));
        let Some(records) = several else { return batch.read(page, document) };
        for record in records {
            batch.read(&record, document).unwrap_or_else(|problem| document.skip(&record.path, &problem));
        }
        Ok(())
    })?;
    search.finish(document);
    batch.write(options, document)
}

impl Batch<'_> {
    fn read(&mut self, node: &Node<'_>, document: &mut Document) -> Result<(), String> {
        let record = Record::new(node);
        if let Some(listed) =
            self.loader.people.as_ref().and_then(|people| (people.read)(&record, &self.names))
        {
            let groups = self.groups.get_or_insert_default();
            for (group, members) in listed? {
                groups.entry(group).or_default().extend(members);
            }
            return Ok(());
        }
        let id = record.id(self.loader.ids).ok_or_else(|| {
            pages::unexpected(node, &format!("a record with {}", self.loader.ids.join(" or ")))
        })?;
        let readers = (self.loader.readers)(&record, &self.names, &id);
        let new = || Item { path: node.path.clone(), readers: None, chunks_differ: false };
        let item = self.items.entry(id.clone()).or_insert_with(new);
        if let Some(readers) = readers {
            let mut note = |reason: &String| {
                if item.readers.is_none() {
                    document.note(
                        &node.path,
                        (Kind::Document, &id),
                        &format!("{reason}, so it grants nothing"),
                    );
                }
            };
            let understood =
                readers.into_iter().filter_map(|reader| reader.inspect_err(&mut note).ok()).collect();
            item.add(understood);
        }
        Ok(())
    }

    fn write(mut self, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
        let is_by_person = self.loader.people.as_ref().is_some_and(|people| people.is_by_person);
        let has_only_people = self.items.is_empty() && self.groups.is_some();
        if has_only_people && is_by_person {
            let problem =
                "the users' documents need the content's in the same call, to show which groups they left";
            return Err(Failure::Pages(Malformed::new("$", problem)));
        }
        let lists_all_groups = self.groups.is_some() && (is_by_person || options.complete);
        let mut groups = self.groups.take().unwrap_or_default();
        let mut tree = Tree::new(options.collection);
        for (id, item) in self.items {
            may_stop();
            let about = (Kind::Document, &*id);
            if item.readers.is_none() {
                document.note(&item.path, about, NO_LIST);
            } else if item.chunks_differ {
                document.note(
                    &item.path,
                    about,
                    "its chunks have different lists: only those on all are let in",
                );
            }
            let acl = item.readers.map(|readers| {
                for group in readers.iter().filter_map(|reader| self.names.own_group(reader)) {
                    if lists_all_groups && !groups.contains_key(group) {
                        groups.insert(group.to_owned(), BTreeSet::new());
                    }
                }
                readers.into_iter().map(|reader| Entry::new(AceType::Allow, reader, Verbs::Read)).collect()
            });
            tree.add(Kind::Document, Resource { acl, ..Resource::standalone(&id) }, None);
        }
        for (id, members) in groups {
            may_stop();
            let members = Some(members.into_iter().collect());
            document.groups.insert(id.clone(), Group { members, ..Group::new(&id) });
        }
        tree.write(document);
        document.documents.take_if(|_| has_only_people);
        Ok(())
    }
}
