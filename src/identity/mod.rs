//! Who is asking.
//!
//! The identity lives in this process's memory, where no SQL can reach it, until the transaction ends.
//! Rolling back to a savepoint leaves it in place, so that it cannot be swapped.

pub mod caller;
pub mod maintenance;
pub mod powers;
mod workers;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::SubTransactionId;

use crate::catalog::reader::{Reader, Request};
use crate::catalog::view::View;
use crate::catalog::{journal, test_mode, version};
use crate::citus::ticket;
use crate::error;
use crate::pg::heap::Table;
use crate::pg::{self, hooks, plan_marks, role};

/// The id of a transaction itself, among those of its subtransactions.
const TOP_LEVEL: SubTransactionId = 1;

thread_local! {
    static SEALED: RefCell<Option<Rc<Request>>> = const { RefCell::new(None) };
    /// Whether the transaction has said that its reader has no user. It may still name one later.
    static IS_ANONYMOUS: Cell<bool> = const { Cell::new(false) };
    /// In test mode: each subtransaction that changed the identity, and what that was before.
    static REPLACED: RefCell<Vec<(SubTransactionId, Option<Rc<Request>>)>> = const { RefCell::new(Vec::new()) };
    static ON_CHANGE: RefCell<Vec<fn()>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
pub struct Identity {
    pub request: Rc<Request>,
    pub is_mapped: bool,
}

/// The identity that a call has set, here or on a Citus coordinator.
fn sealed() -> Option<Rc<Request>> {
    if caller::is_identity_suspended() {
        None
    } else if pg::is_parallel_worker() {
        workers::inherited()
    } else if ticket::is_presented() {
        ticket::request()
    } else {
        named()
    }
}

fn mapped(view: &View) -> Option<Rc<Request>> {
    view.directory.has_mappings().then_some(())?;
    let user = role::logins().find_map(|login| {
        // A role that has only taken a mapped one's name lacks this mark: see sql/directory/mappings.sql.
        let is_marked = || role::is_grantee(login, Table::private(c"structure").oid());
        view.directory.mapped_user(&role::name(login)).filter(|_| is_marked())
    });
    user.filter(|_| !ticket::is_required()).map(Request::about)
}

pub fn current(view: &View) -> Option<Identity> {
    match sealed() {
        Some(request) => Some(Identity { request, is_mapped: false }),
        None if caller::is_identity_suspended() => None,
        None => mapped(view).map(|request| Identity { request, is_mapped: true }),
    }
}

/// Whether there is an identity, or an anonymous reader. A superuser, who cannot be mapped, is answered without the catalog, which a restore
/// or an update may not have finished.
pub fn is_set() -> bool {
    let may_be_mapped = || !caller::is_identity_suspended() && !role::logins().all(role::is_superuser);
    is_stated() || may_be_mapped() && mapped(&View::current()).is_some()
}

/// Whether a call has said who is asking, even if that is nobody.
pub fn is_stated() -> bool {
    sealed().is_some() || is_anonymous()
}

pub fn is_anonymous() -> bool {
    !caller::is_identity_suspended()
        && if pg::is_parallel_worker() {
            workers::is_anonymous()
        } else {
            IS_ANONYMOUS.get() || ticket::is_anonymous()
        }
}

pub fn set_anonymous(is_anonymous: bool) {
    if IS_ANONYMOUS.replace(is_anonymous) != is_anonymous {
        changed();
    }
}

/// Leaves the transaction as if no call had said who is asking.
pub fn clear() {
    if is_sealed() {
        require_unmapped(&View::current());
        replace(None);
    }
    set_anonymous(false);
}

/// Whether a statement's text has a key or a token written into it.
pub fn holds_secret(text: &[u8]) -> bool {
    let has = |part: &[u8]| text.windows(part.len()).any(|some| some.eq_ignore_ascii_case(part));
    // A token starts with the base64 of `{"`.
    has(b"cck_") || has(b"cc_login") && has(b"eyJ")
}

/// Forgets every answer and every plan that depended on who is asking.
fn changed() {
    version::expire();
    plan_marks::replan();
    ON_CHANGE.with_borrow(|handlers| handlers.iter().for_each(|handler| handler()));
}

/// After an identity has been set, suspended, resumed or removed. It may be too late for an error.
pub fn on_change(handler: fn()) {
    ON_CHANGE.with_borrow_mut(|handlers| handlers.push(handler));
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
    if ticket::is_required() {
        error::not_the_coordinator();
    }
    if mapped(view).is_some() {
        error::role_is_mapped();
    }
}

/// The identity that a call on this connection has set.
pub fn named() -> Option<Rc<Request>> {
    SEALED.with_borrow(Clone::clone)
}

/// Whether such a call has said that the reader has no user.
pub fn names_nobody() -> bool {
    IS_ANONYMOUS.get()
}

pub fn is_sealed() -> bool {
    SEALED.with_borrow(Option::is_some)
}

/// Sets the identity for the rest of the transaction. Setting the same one again does nothing.
pub fn seal(request: Request) {
    if SEALED.with_borrow(|sealed| sealed.as_deref() != Some(&request)) {
        replace(Some(Rc::new(request)));
    }
}

/// Only in test mode can an identity be replaced or removed, and there a savepoint's rollback brings back the last.
fn replace(request: Option<Rc<Request>>) {
    let subtransaction = pg::transaction::subtransaction();
    let is_test = (is_sealed() || subtransaction != TOP_LEVEL) && test_mode::is_on();
    if is_sealed() && !is_test {
        error::second_identity();
    }
    let earlier = SEALED.replace(request);
    if is_test {
        REPLACED.with_borrow_mut(|replaced| replaced.push((subtransaction, earlier)));
    }
    changed();
}

pub fn install_hooks() {
    hooks::on_transaction_end(|| {
        if SEALED.take().is_some() | IS_ANONYMOUS.take() {
            changed();
        }
        REPLACED.take();
        forget_since(0);
        pg::allocator::settle(View::forget);
    });
    hooks::on_subtransaction_abort(forget_since);
    workers::install_hook();
    powers::install_hook();
}

/// Forgets what may have ended with a subtransaction, or with all of them.
fn forget_since(subtransaction: SubTransactionId) {
    while let Some((_, earlier)) =
        REPLACED.with_borrow_mut(|replaced| replaced.pop_if(|(at, _)| *at >= subtransaction))
    {
        SEALED.set(earlier);
        changed();
    }
    caller::unwind_to(subtransaction);
    journal::forget();
    version::expire();
}
