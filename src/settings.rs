//! Every setting, and who may change it.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::citus::ticket;
use crate::pg::settings::{self, Sealed, Source};
use crate::pg::{self, hooks, lift};

static ARE_DEFINED: AtomicBool = AtomicBool::new(false);

/// See src/identity/workers.rs.
pub static IDENTITY: Sealed = Sealed::new(c"cc.identity");
/// See src/citus/coordinator.rs.
pub static TICKET: Sealed = Sealed::new(c"cc.ticket");
static ENABLE_PLANNER: GucSetting<bool> = GucSetting::<bool>::new(true);
static REQUIRE_IDENTITY: GucSetting<bool> = GucSetting::<bool>::new(true);
static CACHE_KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(32 << 10);

/// The library can be loaded in the middle of a parallel query. A setting defined then would lose the value that
/// the session has given it, so they wait for the next statement outside one.
pub fn install() {
    define_when_possible();
    if !ARE_DEFINED.load(Relaxed) {
        hooks::on_executor_start(|_| define_when_possible());
    }
}

fn define_when_possible() {
    if !ARE_DEFINED.load(Relaxed) && !pg::in_parallel_mode() {
        ARE_DEFINED.store(true, Relaxed);
        define();
    }
}

/// A setting that anyone may change. Until it is defined, the server keeps its value as text.
fn users_flag(name: &CStr, setting: &GucSetting<bool>) -> bool {
    let undefined = if ARE_DEFINED.load(Relaxed) { None } else { settings::boolean(name) };
    undefined.unwrap_or_else(|| setting.get())
}

fn define() {
    IDENTITY.define(c"Internal: passes the identity to parallel workers.", Source::Library);
    GucRegistry::define_bool_guc(
        c"cc.enable_planner",
        c"Lets the planner use estimates and index paths made for protected tables.",
        c"When off, the same rows come more slowly, and every search is exact.",
        &ENABLE_PLANNER,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"cc.require_identity",
        c"Raises an error when a protected table is used with no identity.",
        c"Turn it off where the reader is anonymous, and so gets no rows.",
        &REQUIRE_IDENTITY,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cc.cache_size",
        c"Sets the memory that each connection may use for cached permissions.",
        c"Answers stay the same at any size.",
        &CACHE_KILOBYTES,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_KB,
    );
    lift::define_setting(
        c"cc.maintenance",
        c"Gives the reason why a loader's statements should reach every row of the protected tables.",
    );
    if pg::citus::is_loaded() {
        TICKET.define(
            c"Internal: passes the identity to Citus workers.",
            Source::Statement { replans_at: ticket::LIFTS },
        );
    }
    settings::reserve_prefix(c"cc");
}

pub fn require_identity() -> bool {
    users_flag(c"cc.require_identity", &REQUIRE_IDENTITY)
}

/// The reason for maintenance. Anyone can set it: `identity::maintenance` says whether it counts.
pub fn maintenance() -> Option<String> {
    lift::setting()
}

pub fn enable_planner() -> bool {
    users_flag(c"cc.enable_planner", &ENABLE_PLANNER)
}

pub fn cache_bytes() -> usize {
    (CACHE_KILOBYTES.get() as usize) << 10
}
