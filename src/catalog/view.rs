//! The catalog as the active snapshot sees it.
//!
//! The caches fill lazily from the active snapshot, so a view may be used only while [`Stamp::now`] is what it
//! was when the view was fetched.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::content::Content;
use super::directory::Directory;
use super::generation::{self, Token, Topic};
use super::memory::{self, Memo};
use super::reader::{Reader, Request};
use crate::pg::snapshot::{self, Horizon};

static EPOCH: AtomicU64 = AtomicU64::new(1);

/// Changes whenever the answer for a row might.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    epoch: u64,
    horizon: Horizon,
}

impl Stamp {
    #[inline]
    pub fn now() -> Self {
        Self { epoch: EPOCH.load(Relaxed), horizon: snapshot::horizon() }
    }
}

/// Makes every holder of a view fetch it again: the identity changed, or a (sub)transaction ended.
pub fn expire() {
    EPOCH.fetch_add(1, Relaxed);
}

/// Reports that a cache had no room. Nothing is evicted until the next view is fetched, between two decisions.
pub fn overflowed() {
    OVERFLOWED.set(true);
    expire();
}

pub struct View {
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    tokens: (Token, Token),
    readers: Memo<Rc<Request>, Option<Rc<Reader>>>,
}

struct Last {
    view: Rc<View>,
    stamp: Stamp,
    had_written: bool,
}

thread_local! {
    static LAST: RefCell<Option<Last>> = const { RefCell::new(None) };
    static OVERFLOWED: Cell<bool> = const { Cell::new(false) };
}

impl View {
    pub fn current() -> Rc<Self> {
        let last = evict(LAST.take());
        let (stamp, had_written) = (Stamp::now(), snapshot::transaction_has_written());
        let view = match last {
            Some(last) if last.stamp == stamp => last.view,
            // Nobody has committed since, so the tokens need not be read.
            Some(last) if last.stamp.horizon == stamp.horizon && !last.had_written && !had_written => {
                last.view
            }
            last => Self::after(last.map(|last| last.view)),
        };
        LAST.set(Some(Last { view: view.clone(), stamp, had_written }));
        view
    }

    /// A view that keeps whatever still holds of an earlier one.
    fn after(earlier: Option<Rc<Self>>) -> Rc<Self> {
        let token = generation::read();
        let tokens = (token(Topic::Directory), token(Topic::Content));
        let directory = earlier.as_ref().filter(|view| view.tokens.0.vouches_for(tokens.0));
        let content = earlier.as_ref().filter(|view| view.tokens.1.vouches_for(tokens.1));
        if let (Some(view), Some(_)) = (directory, content) {
            return view.clone();
        }
        Rc::new(Self {
            directory: directory.map(|view| view.directory.clone()).unwrap_or_default(),
            content: content.map(|view| view.content.clone()).unwrap_or_default(),
            tokens,
            readers: Memo::default(),
        })
    }

    /// `None` if the request's user or key is gone.
    pub fn reader(&self, request: &Rc<Request>) -> Option<Rc<Reader>> {
        let reader = self.readers.get(request, || Reader::load(self, request).map(Rc::new));
        reader.filter(|reader| reader.expires.is_none_or(|time| time > snapshot::statement_start()))
    }
}

/// Makes room if it is needed: the users' answers go first, and the rest if that frees too little.
fn evict(last: Option<Last>) -> Option<Last> {
    if !OVERFLOWED.take() && memory::has_room(0) {
        return last;
    }
    let before = memory::used();
    last.filter(|last| {
        last.view.readers.clear();
        memory::used() < before - before / 8 && memory::has_room(0)
    })
}
