//! Keeping readers' caches, and writers' snapshots, honest.

use pgrx::prelude::*;

use crate::catalog::generation::{self, Topic};
use crate::catalog::memory;
use crate::error::{self, OrRaise};
use crate::model::keyword::Keyword;
use crate::pg;
use crate::pg::call::{Call, export};

export!(cc_touch, pg_finfo_cc_touch, touch);

/// The trigger on every table that readers cache. Its argument is the topic.
fn touch(call: Call) -> pg_sys::Datum {
    let trigger =
        call.trigger().map(|event| unsafe { &*event.tg_trigger }).filter(|trigger| trigger.tgnargs == 1);
    let trigger =
        trigger.unwrap_or_else(|| error::internal("cc.touch() must be a trigger with one argument"));
    generation::advance(Topic::parse(&unsafe { pg::string(*trigger.tgargs) }).or_raise());
    pg_sys::Datum::null()
}

/// Refuses to go on in a transaction whose snapshot misses changes to a topic.
#[pg_extern(sql = false)]
fn require_fresh(topic: &str) {
    if generation::is_stale(Topic::parse(topic).or_raise()) {
        error::stale_snapshot();
    }
}

#[pg_extern(sql = false)]
fn cache_bytes() -> i64 {
    memory::used() as i64
}
