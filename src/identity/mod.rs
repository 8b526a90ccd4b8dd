//! Who is asking.
//!
//! The identity lives in this process's memory, where no SQL can reach it, until the transaction ends.
//! Rolling back to a savepoint leaves it in place, so that it cannot be swapped.

pub mod caller;
mod workers;

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::SubTransactionId;

use crate::catalog::reader::{Reader, Request};
use crate::catalog::view::View;
use crate::catalog::{journal, version};
use crate::error;
use crate::pg::{self, hooks, role};

thread_local! {
    static SEALED: RefCell<Option<Rc<Request>>> = const { RefCell::new(None) };
}

#[derive(Clone)]
pub struct Identity {
    pub request: Rc<Request>,
    pub is_mapped: bool,
}

/// The identity that a call has set.
fn sealed() -> Option<Rc<Request>> {
    if caller::is_identity_suspended() {
        None
    } else if pg::is_parallel_worker() {
        workers::inherited()
    } else {
        SEALED.with_borrow(Clone::clone)
    }
}

fn mapped(view: &View) -> Option<Rc<Request>> {
    role::logins().find_map(|login| view.directory.mapped_user(&role::name(login))).map(Request::about)
}

pub fn current(view: &View) -> Option<Identity> {
    match sealed() {
        Some(request) => Some(Identity { request, is_mapped: false }),
        None if caller::is_identity_suspended() => None,
        None => mapped(view).map(|request| Identity { request, is_mapped: true }),
    }
}

/// The current identity's reader under the active snapshot.
pub fn reader() -> Option<Rc<Reader>> {
    let view = View::current();
    view.reader(&current(&view)?.request)
}

/// Refuses a connection on which no call may set an identity.
pub fn require_unmapped(view: &View) {
    if caller::is_identity_suspended() {
        error::identity_in_binding();
    }
    if mapped(view).is_some() {
        error::role_is_mapped();
    }
}

pub fn is_sealed() -> bool {
    SEALED.with_borrow(Option::is_some)
}

/// Sets the identity for the rest of the transaction. Setting the same one again does nothing.
pub fn seal(request: Request) {
    match SEALED.with_borrow(|sealed| sealed.as_ref().map(|sealed| **sealed == request)) {
        Some(true) => {}
        Some(false) => error::second_identity(),
        None => {
            SEALED.set(Some(Rc::new(request)));
            version::expire();
        }
    }
}

pub fn install_hooks() {
    hooks::on_transaction_end(|| {
        SEALED.set(None);
        forget_since(0);
        pg::allocator::give_back();
    });
    hooks::on_subtransaction_abort(forget_since);
    workers::install_hook();
}

/// Forgets what may have ended with a subtransaction, or with all of them.
fn forget_since(subtransaction: SubTransactionId) {
    caller::unwind_to(subtransaction);
    journal::forget();
    version::expire();
}
