//! Keeps a listing from one of its pages to the next, since each page must count all that is visible.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use crate::catalog::memory;
use crate::catalog::reader::Request;
use crate::catalog::view::View;
use crate::identity;
use crate::pg::array::Array;
use crate::pg::call::{Call, Returned, export};

/// Listings that a connection keeps. It may serve several people who are paging.
const MOST_KEPT: usize = 4;

/// What a listing depends on.
struct Key {
    view: Weak<View>,
    /// The identity, unless its key or token has expired.
    asker: Option<Rc<Request>>,
    question: String,
}

impl Key {
    fn of(call: Call<'_>) -> Self {
        let view = View::current();
        let asker = identity::current(&view).map(|identity| identity.request);
        Self {
            asker: asker.filter(|request| view.reader(request).is_some()),
            view: Rc::downgrade(&view),
            question: call.required_text(0).to_owned(),
        }
    }

    fn is(&self, other: &Self) -> bool {
        self.view.ptr_eq(&other.view) && (&self.asker, &self.question) == (&other.asker, &other.question)
    }
}

thread_local! {
    static KEPT: RefCell<Vec<(Key, Array)>> = const { RefCell::new(Vec::new()) };
    /// The listing that was last asked for.
    static ASKED: RefCell<Option<Key>> = const { RefCell::new(None) };
}

export!(cc_kept_listing, pg_finfo_cc_kept_listing, kept_listing);
export!(cc_keep_listing, pg_finfo_cc_keep_listing, keep_listing);

/// `cc.kept_listing(question)`: what was kept for this identity, if the catalog has not changed since.
fn kept_listing(call: Call<'_>) -> Returned<'_> {
    let key = Key::of(call);
    let found = KEPT.with_borrow_mut(|kept| {
        kept.retain(|(other, _)| other.view.ptr_eq(&key.view));
        kept.iter().find(|(other, _)| other.is(&key)).map(|(_, listing)| listing.returned(call.memory()))
    });
    ASKED.set(Some(key));
    found.unwrap_or_else(|| None.into())
}

/// `cc.keep_listing(question, listing)`: whether it is kept. It is if it was made under one view, and there is room.
fn keep_listing(call: Call<'_>) -> bool {
    let (key, before) = (ASKED.take().filter(|asked| asked.is(&Key::of(call))), memory::used());
    let (Some(key), Some(listing)) = (key, call.argument(1).and_then(Array::of)) else { return false };
    // Nothing evicts it, so it leaves the caches as much again.
    let fits = memory::has_room(memory::used().saturating_sub(before));
    KEPT.with_borrow_mut(|kept| {
        kept.retain(|(other, _)| !other.is(&key));
        kept.splice(..0, fits.then_some((key, listing)));
        kept.truncate(MOST_KEPT);
    });
    fits
}
