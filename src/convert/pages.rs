//! Splits a converter's input into pages, and finds out whether a listing has all of its own.

use serde_json::value::RawValue;

use super::Failure;
use super::document::Document;
use super::node::Node;
use crate::model::json::{self, Any, Malformed, Part};
use crate::model::manifest::MAX_BYTES;
use crate::pg::may_stop;

/// A page is unpacked whole, at many times its size.
const MAX_PAGE_BYTES: usize = 32 << 20;

/// Calls `read` on each page: one object, the elements of an array, or several of either in a row.
///
/// A page that it cannot read makes the listing incomplete, and holds up no other. If it reads none, that is an error.
pub fn for_each(
    text: &str,
    document: &mut Document,
    mut read: impl FnMut(&Node<'_>, &mut Document) -> Result<(), String>,
) -> Result<(), Failure> {
    let pages = split(text)?;
    let (mut any_read, mut first_problem) = (false, None);
    for (path, page) in &pages {
        if page.get().len() > MAX_PAGE_BYTES {
            return Err(Failure::TooLarge("a page is larger than 32 MB"));
        }
        let outcome = match json::read(page.get()) {
            Ok(Any(value)) => read(&Node { value: &value, path: path.clone() }, document),
            Err(malformed) => Err(malformed.problem),
        };
        match outcome {
            Ok(()) => any_read = true,
            Err(problem) => {
                document.skip(path, &problem);
                first_problem.get_or_insert(Malformed { path: path.clone(), problem });
            }
        }
    }
    if pages.is_empty() {
        document.missing_part("$", "there are no pages");
        document.unread = true;
    }
    first_problem.filter(|_| !any_read).map_or(Ok(()), |malformed| Err(Failure::Pages(malformed)))
}

fn split(text: &str) -> Result<Vec<(String, &RawValue)>, Failure> {
    if text.len() > MAX_BYTES {
        return Err(Failure::TooLarge("the pages are larger than 256 MB"));
    }
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let malformed = |problem: String| Failure::Pages(Malformed { path: "$".to_owned(), problem });
    let values: Result<Vec<Part<'_>>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
    let values = values.map_err(|error| malformed(error.to_string()))?;
    let mut pages = Vec::new();
    match values.as_slice() {
        [] => return Err(malformed("the text is empty".to_owned())),
        [Part(only)] if !only.get().starts_with('[') => return Ok(vec![("$".to_owned(), *only)]),
        _ => {}
    }
    for value in values {
        may_stop();
        if value.0.get().starts_with('[') {
            pages.extend(json::read::<Vec<Part<'_>>>(value.0.get()).map_err(Failure::Pages)?);
        } else {
            pages.push(value);
        }
    }
    if pages.len() > 1_000_000 {
        return Err(Failure::TooLarge("there are more than 1,000,000 pages"));
    }
    Ok(pages
        .into_iter()
        .inspect(|_| may_stop())
        .enumerate()
        .map(|(n, Part(page))| (format!("$[{n}]"), page))
        .collect())
}

/// How an API pages a list: the field that holds the elements, and the sign that another page follows.
#[derive(Clone, Copy)]
pub struct Paging {
    pub elements: &'static str,
    pub has_next: fn(&Node<'_>) -> bool,
}

/// A list inside an item, such as its permissions.
pub struct List<'a> {
    pub elements: Vec<Node<'a>>,
    pub is_cut_short: bool,
}

impl Paging {
    fn elements_of<'a>(self, page: &Node<'a>) -> Option<Vec<Node<'a>>> {
        page.get(self.elements).filter(|field| field.value.is_array()).map(|field| field.each())
    }

    /// Reads an array of elements, a page of them, or an array of pages. Anything else is no list.
    pub fn list<'a>(self, field: &Node<'a>) -> Option<List<'a>> {
        let mut list = List { elements: Vec::new(), is_cut_short: false };
        for part in field.each() {
            match self.elements_of(&part) {
                Some(elements) => {
                    list.elements.extend(elements);
                    list.is_cut_short = (self.has_next)(&part);
                }
                None if field.value.is_array() => list.elements.push(part),
                None => return None,
            }
        }
        Some(list)
    }
}

/// Follows the pages of a listing.
pub struct Listing {
    paging: Paging,
    /// The last page so far, if it says that another follows.
    unfinished: Option<String>,
}

impl Listing {
    pub fn new(paging: Paging) -> Self {
        Self { paging, unfinished: None }
    }

    /// The items on a page. An object with an id, in place of a page, is one item.
    pub fn items<'a>(&mut self, page: &Node<'a>) -> Result<Vec<Node<'a>>, String> {
        if let Some(items) = self.paging.elements_of(page) {
            self.unfinished = (self.paging.has_next)(page).then(|| page.path.clone());
            Ok(items)
        } else if page.has("id") {
            Ok(vec![page.clone()])
        } else {
            Err(unexpected(
                page,
                &format!("a page with \"{}\", or an item with \"id\"", self.paging.elements),
            ))
        }
    }

    pub fn finish(self, document: &mut Document) {
        if let Some(path) = self.unfinished {
            document.missing_part(&path, "another page follows the last one given");
        }
    }
}

/// Why a page cannot be read.
pub fn unexpected(page: &Node<'_>, expected: &str) -> String {
    if ["error", "errors", "statusCode", "scimType"].iter().any(|name| page.has(name)) {
        "this is an error from the source".to_owned()
    } else {
        format!("expected {expected}")
    }
}
