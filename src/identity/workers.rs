//! Carries the identity, and the statement's time, to parallel workers, which inherit settings and no other memory.
//!
//! The leader writes `cc.identity` just before each parallel plan runs, and never reads it. So whatever
//! `RESET` or a rollback does to the setting in between has no effect, and nobody else may set it.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::catalog::reader::Request;
use crate::pg::{self, hooks, snapshot};
use crate::settings;

#[derive(Default, Serialize, Deserialize)]
struct Handover {
    request: Option<Request>,
    is_anonymous: bool,
    time: i64,
}

thread_local! {
    static HANDOVER: Handover = serde_json::from_str(&settings::IDENTITY.get()).unwrap_or_default();
    static INHERITED: Option<Rc<Request>> = HANDOVER.with(|handover| handover.request.clone().map(Rc::new));
}

pub(super) fn inherited() -> Option<Rc<Request>> {
    INHERITED.with(Clone::clone)
}

pub(super) fn is_anonymous() -> bool {
    HANDOVER.with(|handover| handover.is_anonymous)
}

pub(super) fn install_hook() {
    hooks::on_executor_run(|statement| {
        if pg::is_parallel_worker() {
            snapshot::share_time(HANDOVER.with(|handover| handover.time));
            snapshot::restart_statement();
            return;
        }
        let is_fetch = pg::cursor::is_fetching(statement);
        let time = if is_fetch { snapshot::restart_statement() } else { snapshot::statement_start() };
        if statement.is_parallel() && !pg::in_parallel_mode() {
            snapshot::share_time(time);
            let request = super::sealed().map(Rc::unwrap_or_clone);
            let handover = Handover { request, is_anonymous: super::is_anonymous(), time };
            settings::IDENTITY.publish(&serde_json::to_string(&handover).unwrap_or_default());
        }
    });
}
