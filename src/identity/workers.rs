//! Carries the identity to parallel workers, which inherit settings and no other memory.
//!
//! The leader writes `cc.identity` just before each parallel plan runs, and never reads it. So whatever
//! `RESET` or a rollback does to the setting in between has no effect, and nobody else may set it.

use std::rc::Rc;

use crate::catalog::reader::Request;
use crate::pg::{self, hooks};
use crate::settings;

thread_local! {
    static INHERITED: Option<Rc<Request>> = serde_json::from_str(&settings::IDENTITY.get()).ok().map(Rc::new);
}

pub(super) fn inherited() -> Option<Rc<Request>> {
    INHERITED.with(Clone::clone)
}

const ANONYMOUS: &str = "anonymous";

pub(super) fn is_anonymous() -> bool {
    settings::IDENTITY.get() == ANONYMOUS
}

pub(super) fn install_hook() {
    hooks::on_executor_run(|statement| {
        if statement.is_parallel() && !pg::in_parallel_mode() {
            let request = super::sealed().and_then(|request| serde_json::to_string(&*request).ok());
            settings::IDENTITY.publish(request.as_deref().unwrap_or(if super::is_anonymous() {
                ANONYMOUS
            } else {
                ""
            }));
        }
    });
}
