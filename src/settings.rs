//! Every setting, and who may change it.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

static REQUIRE_IDENTITY: GucSetting<bool> = GucSetting::<bool>::new(false);
static CACHE_KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(32 << 10);

pub fn define() {
    GucRegistry::define_bool_guc(
        c"cc.require_identity",
        c"Raises an error when a protected table is read with no identity.",
        c"When off, such a read gives no rows.",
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
    unsafe { pgrx::pg_sys::MarkGUCPrefixReserved(c"cc".as_ptr()) };
}

pub fn require_identity() -> bool {
    REQUIRE_IDENTITY.get()
}

pub fn cache_bytes() -> usize {
    (CACHE_KILOBYTES.get() as usize) << 10
}
