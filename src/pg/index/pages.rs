//! An open index's pages. Each change is to one page, and is atomic and logged.
//!
//! A closure that is lent a page runs under that page's lock, so it must be quick and run no query.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ForkNumber, Oid};

use super::recent;
use crate::pg::boundary::require;
use crate::pg::function::Function;
use crate::pg::heap::Table;
use crate::pg::may_stop;
use crate::pg::prefetch::Ahead;
use crate::pg::value::Type;
use crate::pg::vector::VectorType;

const HEADER: usize = size_of::<pg_sys::PageHeaderData>();

/// The bytes of a page that are ours. A page that has never been written has zeros.
pub const BODY: usize = pg_sys::BLCKSZ as usize - HEADER;

const EXCLUSIVE: pg_sys::LOCKMODE = pg_sys::ExclusiveLock as pg_sys::LOCKMODE;

#[derive(Clone, Copy)]
pub struct Pages<'a> {
    index: pg_sys::Relation,
    fork: ForkNumber::Type,
    /// Set only in a vacuum.
    strategy: pg_sys::BufferAccessStrategy,
    lifetime: PhantomData<&'a ()>,
}

/// A pinned and locked buffer.
struct Locked(pg_sys::Buffer);

impl Drop for Locked {
    fn drop(&mut self) {
        // After an error the server releases it.
        if !std::thread::panicking() {
            // SAFETY: it was pinned and locked once.
            unsafe { pg_sys::UnlockReleaseBuffer(self.0) };
        }
    }
}

impl Locked {
    fn body(&self) -> &[u8] {
        // SAFETY: nobody else changes the page while it is locked.
        unsafe { std::slice::from_raw_parts(pg_sys::BufferGetPage(self.0).add(HEADER).cast(), BODY) }
    }
}

impl Table {
    /// `None` unless this is an index with storage, whose handler has this link symbol and returns [`super::routine`].
    pub fn index_pages(&self, handler: &'static str) -> Option<Pages<'_>> {
        // SAFETY: the relation is open while it is borrowed.
        let is_ours = Function(unsafe { (*self.raw()).rd_amhandler }).has_symbol(handler);
        // SAFETY: as above.
        (is_ours && self.class().relkind as u8 == pg_sys::RELKIND_INDEX)
            .then(|| unsafe { Pages::new(self.raw()) })
    }
}

impl Pages<'_> {
    /// # Safety
    /// The index is one of [`super::routine`]'s, and stays open for the result's lifetime.
    pub(in crate::pg) unsafe fn new(index: pg_sys::Relation) -> Self {
        Self { index, fork: ForkNumber::MAIN_FORKNUM, strategy: null_mut(), lifetime: PhantomData }
    }

    /// The pages with which an unlogged index starts again after a crash.
    pub(super) fn initial(self) -> Self {
        Self { fork: ForkNumber::INIT_FORKNUM, ..self }
    }

    pub(super) fn in_vacuum(self, strategy: pg_sys::BufferAccessStrategy) -> Self {
        Self { strategy, ..self }
    }

    pub fn name(self) -> String {
        // SAFETY: the index is open.
        crate::pg::relation_name(unsafe { (*self.index).rd_id })
    }

    fn first_column(self) -> (Oid, i32) {
        // SAFETY: an open index keeps its descriptor.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*self.index).rd_att) };
        columns.get(0).map_or((Oid::INVALID, -1), |column| (column.atttypid, column.atttypmod))
    }

    /// The type of the first column, which is an error unless it is a vector.
    pub fn vector_type(self) -> VectorType {
        let (of, modifier) = self.first_column();
        VectorType::new(of, modifier).unwrap_or_else(|| crate::error::not_a_vector(&Type::of(of).name()))
    }

    /// The name of each column's operator family.
    pub fn families(self) -> Vec<String> {
        // SAFETY: the index is open, and has a family for each key column.
        let families = unsafe {
            std::slice::from_raw_parts(
                (*self.index).rd_opfamily,
                (*(*self.index).rd_index).indnkeyatts as usize,
            )
        };
        families.iter().copied().map(family_name).collect()
    }

    pub fn count(self) -> u32 {
        // SAFETY: the index is open, and has this fork.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.index, self.fork) }
    }

    #[inline]
    fn lock(self, block: u32, mode: u32) -> Locked {
        // SAFETY: the server raises an error unless it pins the page.
        unsafe {
            let normal = pg_sys::ReadBufferMode::RBM_NORMAL;
            let buffer = pg_sys::ReadBufferExtended(self.index, self.fork, block, normal, self.strategy);
            pg_sys::LockBuffer(buffer, mode as i32);
            Locked(buffer)
        }
    }

    #[inline]
    pub fn read<R>(self, block: u32, read: impl FnOnce(&[u8]) -> R) -> R {
        may_stop();
        require(block != pg_sys::InvalidBlockNumber, "an index names no page");
        read(self.lock(block, pg_sys::BUFFER_LOCK_SHARE).body())
    }

    /// As [`Self::read`], for the pages that searches read again and again.
    #[inline]
    pub fn reread<R>(self, block: u32, read: impl FnOnce(&[u8]) -> R) -> R {
        require(
            block != pg_sys::InvalidBlockNumber && self.fork == ForkNumber::MAIN_FORKNUM,
            "an index names no page",
        );
        may_stop();
        // SAFETY: the index is open, and either way the page is pinned.
        let locked = unsafe {
            if let Some(buffer) = recent::pin(self.index, block) {
                pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
                Locked(buffer)
            } else {
                let locked = self.lock(block, pg_sys::BUFFER_LOCK_SHARE);
                recent::note(self.index, block, locked.0);
                locked
            }
        };
        read(locked.body())
    }

    /// What to load of a page that will soon be reread. `stretches` has a bit for each.
    #[inline]
    #[must_use]
    pub fn expect(self, block: u32, stretches: u32) -> Ahead {
        // SAFETY: the index is open.
        let page = unsafe { recent::expect(self.index, block) };
        page.map_or_else(Ahead::default, |page| Ahead::new(page.wrapping_add(HEADER), stretches))
    }

    /// Lends `change` a copy of the page, which replaces it if the result is `Ok`.
    pub fn change<T, E>(self, block: u32, change: impl FnOnce(&mut [u8]) -> Result<T, E>) -> Result<T, E> {
        let locked = self.lock(block, pg_sys::BUFFER_LOCK_EXCLUSIVE);
        // SAFETY: the buffer is locked until the record has been made. The server gives a whole copy of the page.
        unsafe {
            let is_new = pg_sys::PageIsNew(pg_sys::BufferGetPage(locked.0));
            let record = pg_sys::GenericXLogStart(self.index);
            let flags = if is_new { pg_sys::GENERIC_XLOG_FULL_IMAGE as i32 } else { 0 };
            let page = pg_sys::GenericXLogRegisterBuffer(record, locked.0, flags);
            if is_new {
                pg_sys::PageInit(page, pg_sys::BLCKSZ as usize, 0);
                // The log leaves out whatever lies between these two.
                let header = &mut *page.cast::<pg_sys::PageHeaderData>();
                header.pd_lower = header.pd_upper;
            }
            let result = change(std::slice::from_raw_parts_mut(page.add(HEADER).cast(), BODY));
            if result.is_ok() {
                pg_sys::GenericXLogFinish(record);
            } else {
                pg_sys::GenericXLogAbort(record);
            }
            result
        }
    }

    /// Replaces the start of a page.
    pub fn write(self, block: u32, bytes: &[u8]) {
        let written = self.change(block, |body| {
            body.get_mut(..bytes.len()).map(|start| start.copy_from_slice(bytes)).ok_or(())
        });
        require(written.is_ok(), "a page is too small");
    }

    /// Adds a page of zeros, which others may use at once. No page may be locked.
    pub fn extend(self) -> u32 {
        may_stop();
        // SAFETY: this block number asks for a new page, under the lock that keeps two from getting the same.
        unsafe {
            let (new, normal) = (pg_sys::InvalidBlockNumber, pg_sys::ReadBufferMode::RBM_NORMAL);
            pg_sys::LockRelationForExtension(self.index, EXCLUSIVE);
            let buffer = pg_sys::ReadBufferExtended(self.index, self.fork, new, normal, null_mut());
            pg_sys::UnlockRelationForExtension(self.index, EXCLUSIVE);
            let block = pg_sys::BufferGetBlockNumber(buffer);
            pg_sys::ReleaseBuffer(buffer);
            block
        }
    }

    /// Runs `work` while no other call of this does. It keeps nobody from reading or changing a page.
    pub fn one_at_a_time<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the index is open. After an error the server releases the lock.
        unsafe { pg_sys::LockPage(self.index, 0, EXCLUSIVE) };
        let result = work();
        // SAFETY: it was taken above.
        unsafe { pg_sys::UnlockPage(self.index, 0, EXCLUSIVE) };
        result
    }

    /// The page that this connection last chose to insert in. It is forgotten when the index gets new files.
    pub fn target(self) -> Option<u32> {
        // SAFETY: the index is open, and its files are NULL or open.
        let block = unsafe { (*self.index).rd_smgr.as_ref() }?.smgr_targblock;
        (block != pg_sys::InvalidBlockNumber).then_some(block)
    }

    pub fn set_target(self, block: u32) {
        // SAFETY: as above.
        if let Some(files) = unsafe { (*self.index).rd_smgr.as_mut() } {
            files.smgr_targblock = block;
        }
    }

    /// Tells the free space map, which is only a hint, how much room a page has.
    pub fn note_room(self, block: u32, bytes: usize) {
        // SAFETY: the index is open, and the server checks the size.
        unsafe { pg_sys::RecordPageWithFreeSpace(self.index, block, bytes) };
    }

    /// A page that had this much room when the last vacuum ended.
    pub fn with_room(self, bytes: usize) -> Option<u32> {
        // SAFETY: the index is open, and the server checks the size.
        let block = unsafe { pg_sys::GetPageWithFreeSpace(self.index, bytes) };
        (block != pg_sys::InvalidBlockNumber).then_some(block)
    }

    /// Lets a vacuum sleep, if it is set to. No page may be locked.
    pub fn pace(self) {
        // SAFETY: it reads only the server's own settings.
        unsafe {
            pg_sys::vacuum_delay_point(
                #[cfg(feature = "pg18")]
                false,
            );
        }
    }
}

/// A number that no other index has had.
pub fn token() -> u64 {
    let mut token = 0_u64;
    // SAFETY: the server fills this many bytes.
    let is_filled = unsafe { pg_sys::pg_strong_random((&raw mut token).cast(), size_of_val(&token)) };
    require(is_filled, "the server has no source of randomness");
    token
}

pub(in crate::pg) fn family_name(family: Oid) -> String {
    let (cache, column) =
        (pg_sys::SysCacheIdentifier::OPFAMILYOID as i32, pg_sys::Anum_pg_opfamily_opfname as i16);
    // SAFETY: the row is held while its name, which is never NULL, is copied.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache, family.into());
        require(!row.is_null(), "an index has lost its operator family");
        let name = crate::pg::string(pg_sys::SysCacheGetAttr(cache, row, column, &mut false).cast_mut_ptr());
        pg_sys::ReleaseSysCache(row);
        name
    }
}
