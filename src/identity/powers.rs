//! A key or a token is refused on a connection that could do without it.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use crate::pg::spi::{self, Argument};
use crate::pg::{self, role};

thread_local! {
    /// The role that was last found to have no powers of its own.
    static CONFINED: Cell<Oid> = const { Cell::new(Oid::INVALID) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn install_hook() {
    role::on_change(|| {
        CONFINED.set(Oid::INVALID);
        CHANGES.set(CHANGES.get() + 1);
    });
}

/// What counts is the session's role, to which a connection can always return. A superuser may try out any key but a
/// read-only one, which is made for SQL that nobody has read.
pub fn refuse(is_read_only: bool) {
    let Some(session) = role::logins().last().filter(|session| *session != CONFINED.get()) else { return };
    if role::is_superuser(session) && !is_read_only {
        return;
    }
    let (name, before) = (role::name(session), CHANGES.get());
    let ask =
        || spi::run("SELECT cc.is_confined($1::name)", &[Argument::Text(&name)], true, |is| is.boolean());
    if pg::extension::with_its_rights(ask) == Some(true) && CHANGES.get() == before {
        CONFINED.set(session);
    }
}
