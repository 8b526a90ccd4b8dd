//! The catalog as the active snapshot sees it.
//!
//! The caches fill lazily from the active snapshot, so a view may be used only while [`CacheVersion::now`] is what it
//! was when the view was fetched.

use std::cell::RefCell;
use std::rc::Rc;

use super::content::Content;
use super::directory::Directory;
use super::expiry;
use super::generation::{self, State};
use super::journal;
use super::memory::{self, Memo};
use super::reader::{Reader, Request};
use super::version::{self, CacheVersion};
use crate::pg::snapshot;

pub struct View {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    directory_state: State,
    content_state: State,
    /// While this transaction's own changes make the content unsettled: the cache to go back to afterwards.
    settled: Option<(State, Rc<Content>)>,
    readers: Memo<Rc<Request>, Option<Rc<Reader>>>,
}

struct Last {
    view: Rc<View>,
    version: CacheVersion,
    had_written: bool,
}

thread_local! {
    static LAST: RefCell<Option<Last>> = const { RefCell::new(None) };
}

impl View {
    pub fn current() -> Rc<Self> {
        let has_lapsed = expiry::take_lapse();
        let last = evict(LAST.take().filter(|_| !has_lapsed));
        let (version, had_written) = (CacheVersion::now(), snapshot::transaction_has_written());
        let view = match last {
            Some(last) if last.version.sees_same_catalog(&version) => last.view,
            // Nobody has committed since, so the tokens need not be read.
            Some(last) if last.version.has_same_snapshot(&version) && !last.had_written && !had_written => {
                last.view
            }
            last => Self::after(last.map(|last| last.view)),
        };
        LAST.set(Some(Last { view: view.clone(), version, had_written }));
        view
    }

    /// A view that keeps whatever still holds of an earlier one.
    fn after(earlier: Option<Rc<Self>>) -> Rc<Self> {
        let (directory_state, content_state) = generation::read();
        let directory = earlier.as_ref().filter(|view| view.directory_state.vouches_for(&directory_state));
        if let Some(view) = directory.filter(|view| view.content_state.vouches_for(&content_state)) {
            return view.clone();
        }
        let directory = directory.map(|view| view.directory.clone()).unwrap_or_default();
        // This lets go of the earlier view, and so of its readers, which hold the content too.
        let kept = earlier.map(|view| {
            view.settled.clone().unwrap_or_else(|| (view.content_state.clone(), view.content.clone()))
        });
        let (content, settled) = match kept.filter(|(state, _)| state.is_settled()) {
            Some(kept) if !content_state.is_settled() => (None, Some(kept)),
            Some((state, content)) if state == content_state => (Some(content), None),
            Some((state, mut content)) => {
                // A cursor with an older snapshot may still be using it.
                let is_refreshed = Rc::get_mut(&mut content).is_some_and(|content| {
                    journal::changed(&state, &content_state).is_some_and(|changed| content.refresh(&changed))
                });
                (is_refreshed.then_some(content), None)
            }
            None => (None, None),
        };
        let (content, readers) = (content.unwrap_or_default(), Memo::default());
        Rc::new(Self { directory, content, directory_state, content_state, settled, readers })
    }

    /// `None` if the request's user or key is gone.
    pub fn reader(&self, request: &Rc<Request>) -> Option<Rc<Reader>> {
        let reader = self.readers.get(request, || Reader::load(self, request).map(Rc::new));
        reader.filter(|reader| reader.expires.is_none_or(|time| time > snapshot::statement_start()))
    }
}

/// Makes room if it is needed: the users' answers go first, and the rest if that frees too little.
fn evict(last: Option<Last>) -> Option<Last> {
    if !version::take_overflow() && memory::has_room(0) {
        return last;
    }
    let before = memory::used();
    last.filter(|last| {
        last.view.readers.clear();
        memory::used() < before - before / 8 && memory::has_room(0)
    })
}
