//! Tells the holder of a cached answer when to ask again.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::pg::snapshot::{self, SnapshotKey};

static EPOCH: AtomicU64 = AtomicU64::new(1);
static OVERFLOWED: AtomicBool = AtomicBool::new(false);

/// Changes whenever the answer for a row might. The default never holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CacheVersion {
    epoch: u64,
    /// The time against which expiry is judged.
    statement_start: i64,
    snapshot_key: SnapshotKey,
}

impl CacheVersion {
    pub fn now() -> Self {
        Self {
            epoch: EPOCH.load(Relaxed),
            statement_start: snapshot::statement_start(),
            snapshot_key: snapshot::key(),
        }
    }

    /// Whether it is [`Self::now`] and a snapshot is active. It cannot raise an error.
    #[inline(always)]
    pub fn holds(&self) -> bool {
        self.epoch == EPOCH.load(Relaxed) && self.snapshot_key.is_active_at(self.statement_start)
    }

    /// Whether both see the same work of other transactions.
    pub fn has_same_snapshot(&self, other: &Self) -> bool {
        self.snapshot_key == other.snapshot_key
    }

    /// Whether both see the same rows of the catalog, though perhaps at different times.
    pub fn sees_same_catalog(&self, other: &Self) -> bool {
        self.epoch == other.epoch && self.has_same_snapshot(other)
    }
}

/// Makes every holder of a view fetch it again: the identity changed, or a (sub)transaction ended.
pub fn expire() {
    EPOCH.fetch_add(1, Relaxed);
}

/// Reports that a cache had no room. Nothing is evicted until the next view is fetched, between two decisions.
pub fn overflowed() {
    OVERFLOWED.store(true, Relaxed);
    expire();
}

/// Whether a cache has had no room since this was last asked.
pub fn take_overflow() -> bool {
    OVERFLOWED.swap(false, Relaxed)
}
