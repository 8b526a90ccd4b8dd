//! The catalog as the active snapshot sees it.
//!
//! The caches fill lazily from the active snapshot, so a view may be used only while [`CacheVersion::now`] is what it
//! was when the view was fetched.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::carried::Carried;
use super::content::Content;
use super::directory::Directory;
use super::expiry;
use super::generation::{self, State};
use super::journal;
use super::lapses;
use super::memory::{self, Memo};
use super::reader::{Reader, Request};
use super::version::{self, CacheVersion};
use super::wholeness;
use crate::model::Id;
use crate::pg::{may_stop, restore, snapshot};

pub struct View {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    directory_tag: Tag<Directory>,
    content_tag: Tag<Content>,
    readers: Memo<Rc<Request>, Option<Rc<Reader>>>,
    /// The last of those to be loaded.
    newest: Cell<Option<Rc<Request>>>,
    carried: RefCell<Carried>,
    /// [`restore::subscription_changes`] when the catalog was last found whole.
    whole_at: Cell<Option<u64>>,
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

/// The cache for a state: the one that was kept, with the journal's changes if there are any, if that can be done.
fn catch_up<T>(
    kept: Option<(State, Rc<T>)>,
    state: State,
    refresh: impl FnOnce(&mut T, &[Id]) -> bool,
) -> (Option<Rc<T>>, Tag<T>) {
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
    (cache, Tag { state, settled })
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
        may_stop();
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

    /// Drops all that is cached.
    pub fn forget() {
        LAST.take();
        version::expire();
    }

    /// A view that keeps whatever still holds of an earlier one.
    fn after(earlier: Option<Rc<Self>>) -> Rc<Self> {
        let (directory_state, content_state) = generation::read();
        let earlier = earlier
            .filter(|view| view.directory_tag.state.vouches_for(&directory_state) || lapses::refresh());
        if earlier.is_none() {
            lapses::forget();
        }
        // Whatever a restore brings changes the directory's tokens, so a new document raises no doubt.
        let whole_at = earlier.as_ref().filter(|view| view.directory_tag.state.vouches_for(&directory_state));
        let whole_at = whole_at.and_then(|view| view.whole_at.get());
        let (directory, content, mut carried) = match earlier {
            Some(view)
                if view.directory_tag.state.vouches_for(&directory_state)
                    && view.content_tag.state.vouches_for(&content_state) =>
            {
                return view;
            }
            // This lets go of the earlier view, and so of its readers, which hold the caches too.
            Some(view) => {
                let kept = (view.directory_tag.kept(&view.directory), view.content_tag.kept(&view.content));
                (kept.0, kept.1, Rc::into_inner(view).map(Self::into_carried).unwrap_or_default())
            }
            None => (None, None, Carried::default()),
        };
        let (directory, directory_tag) = catch_up(directory, directory_state, Directory::refresh);
        let mut changes = Vec::new();
        let (content, content_tag) =
            catch_up(content, content_state, |content, changed| content.refresh(changed, &mut changes));
        if directory.is_some() && content.is_some() {
            carried.note(changes);
        } else {
            carried = Carried::default();
        }
        let (directory, content) = (directory.unwrap_or_default(), content.unwrap_or_default());
        let (readers, carried) = (Memo::default(), carried.into());
        Rc::new(Self {
            directory,
            content,
            directory_tag,
            content_tag,
            readers,
            newest: Cell::default(),
            carried,
            whole_at: whole_at.into(),
        })
    }

    /// Answers that rest on this transaction's own changes, or that a cursor is still using, are left behind.
    fn into_carried(self) -> Carried {
        if !(self.directory_tag.state.is_settled() && self.content_tag.state.is_settled()) {
            return Carried::default();
        }
        let mut carried = self.carried.into_inner();
        for (request, reader) in self.readers.into_entries() {
            reader
                .and_then(Rc::into_inner)
                .into_iter()
                .for_each(|reader| carried.set_aside(request.clone(), reader));
        }
        carried
    }

    fn forget_readers(&self) {
        self.readers.clear();
        self.carried.take();
    }

    /// Raises an error while a restore or a subscription has brought only a part of the catalog.
    #[inline]
    pub fn require_whole(&self) {
        let now = Some(restore::subscription_changes());
        if self.whole_at.get() != now {
            wholeness::require();
            self.whole_at.set(now);
        }
    }

    /// `None` if the request's user or key is gone.
    pub fn reader(&self, request: &Rc<Request>) -> Option<Rc<Reader>> {
        self.require_whole();
        let reader = self.readers.get(request, || {
            // Where each statement is another user's, the last one's memory is the quickest to use again.
            if let Some(newest) = self.newest.replace(Some(request.clone())) {
                self.readers.forget_if(&newest, |reader| reader.as_deref().is_some_and(Reader::knows_little));
            }
            let mut reader = Reader::load(self, request)?;
            let is_back = self.carried.borrow_mut().restore(request, &mut reader).is_some();
            // Where each statement is another user's, earlier readers' lists would crowd out the new one's.
            if !is_back && memory::is_half_full() {
                self.forget_readers();
            }
            Some(Rc::new(reader))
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
        last.view.forget_readers();
        is_enough() || {
            last.view.content.forget_documents();
            is_enough()
        }
    })
}
