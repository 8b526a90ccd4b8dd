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
use crate::model::Id;
use crate::pg::snapshot;

pub struct View {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    directory_tag: Tag<Directory>,
    content_tag: Tag<Content>,
    readers: Memo<Rc<Request>, Option<Rc<Reader>>>,
}

/// The state under which a cache is filled.
struct Tag<T> {
    state: State,
    /// While this transaction's own changes make that unsettled: the cache to go back to afterwards.
    settled: Option<(State, Rc<T>)>,
}

impl<T> Tag<T> {
    /// The last cache that can be caught up from.
    fn kept(&self, cache: &Rc<T>) -> Option<(State, Rc<T>)> {
        self.settled.clone().or_else(|| self.state.is_settled().then(|| (self.state.clone(), cache.clone())))
    }
}

/// The cache for a state: the one that was kept, with the journal's changes if there are any, or else an empty one.
fn catch_up<T: Default>(
    kept: Option<(State, Rc<T>)>,
    state: State,
    refresh: fn(&mut T, &[Id]) -> bool,
) -> (Rc<T>, Tag<T>) {
    let (cache, settled) = match kept {
        Some(kept) if !state.is_settled() => (None, Some(kept)),
        Some((before, cache)) if before == state => (Some(cache), None),
        Some((before, mut cache)) => {
            // A cursor with an older snapshot may still be using it.
            let is_refreshed = Rc::get_mut(&mut cache).is_some_and(|cache| {
                journal::changed(&before, &state).is_some_and(|changed| refresh(cache, &changed))
            });
            (is_refreshed.then_some(cache), None)
        }
        None => (None, None),
    };
    (cache.unwrap_or_default(), Tag { state, settled })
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
        let (directory, content) = match earlier {
            Some(view)
                if view.directory_tag.state.vouches_for(&directory_state)
                    && view.content_tag.state.vouches_for(&content_state) =>
            {
                return view;
            }
            // This lets go of the earlier view, and so of its readers, which hold the caches too.
            Some(view) => (view.directory_tag.kept(&view.directory), view.content_tag.kept(&view.content)),
            None => (None, None),
        };
        let (directory, directory_tag) = catch_up(directory, directory_state, Directory::refresh);
        let (content, content_tag) = catch_up(content, content_state, Content::refresh);
        Rc::new(Self { directory, content, directory_tag, content_tag, readers: Memo::default() })
    }

    /// `None` if the request's user or key is gone.
    pub fn reader(&self, request: &Rc<Request>) -> Option<Rc<Reader>> {
        let reader = self.readers.get(request, || {
            // Where each statement is another user's, earlier readers' lists would crowd out the new one's.
            if memory::is_half_full() {
                self.readers.clear();
            }
            Reader::load(self, request).map(Rc::new)
        });
        reader.filter(|reader| reader.expires.is_none_or(|time| time > snapshot::statement_start()))
    }
}

/// Makes room if it is needed: the users' answers go first, then the documents, and the rest if those free too little.
fn evict(last: Option<Last>) -> Option<Last> {
    if !version::take_overflow() && memory::has_room(0) {
        return last;
    }
    let before = memory::used();
    let is_enough = || memory::used() < before - before / 8 && memory::has_room(0);
    last.filter(|last| {
        last.view.readers.clear();
        is_enough() || {
            last.view.content.forget_documents();
            is_enough()
        }
    })
}
