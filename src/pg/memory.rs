//! The server's memory contexts, with lifetimes.
//!
//! Safe code never changes the current context, so that outlives every call from the server. A wrapper that
//! changes it goes back before it calls a closure of safe code.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, MemoryContext};

use super::boundary::{intact, raw, require};

/// A memory context that lasts for `'m`, as does all that is made in it.
#[derive(Clone, Copy)]
pub struct Memory<'m>(MemoryContext, PhantomData<&'m ()>);

impl Memory<'_> {
    /// # Safety
    /// The context is neither reset nor deleted during the result's lifetime.
    pub(super) unsafe fn new(context: MemoryContext) -> Self {
        Self(context, PhantomData)
    }

    /// # Safety
    /// As for [`Self::new`].
    pub(super) unsafe fn current() -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { pg_sys::CurrentMemoryContext }, PhantomData)
    }

    pub(super) fn raw(self) -> MemoryContext {
        self.0
    }

    /// Runs `work` with this as the current context.
    #[inline]
    pub(super) fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        struct Outer(MemoryContext);
        impl Drop for Outer {
            fn drop(&mut self) {
                // SAFETY: the context was current further up this stack, so it is still there.
                unsafe { pg_sys::CurrentMemoryContext = self.0 };
            }
        }
        // SAFETY: a backend has one thread, and the context is live.
        let _outer = Outer(unsafe { (&raw mut pg_sys::CurrentMemoryContext).replace(self.0) });
        work()
    }

    /// Moves a struct here. It is never dropped.
    pub(super) fn place<T>(self, value: T) -> *mut T {
        const { assert!(align_of::<T>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
        // SAFETY: the block is new, large enough and aligned.
        unsafe {
            let pointer = pg_sys::MemoryContextAlloc(self.0, size_of::<T>()).cast::<T>();
            pointer.write(value);
            pointer
        }
    }

    /// A copy of several runs of bytes, end to end.
    pub(super) fn concat<'p>(self, parts: impl Iterator<Item = &'p [u8]> + Clone) -> *mut u8 {
        let size = parts.clone().map(<[u8]>::len).sum();
        // SAFETY: the block is new, and nothing is copied past its end.
        unsafe {
            let start = pg_sys::MemoryContextAlloc(self.0, size).cast::<u8>();
            parts.fold(0, |done, part| {
                require(part.len() <= size - done, "the parts of a value have changed");
                start.add(done).copy_from_nonoverlapping(part.as_ptr(), part.len());
                done + part.len()
            });
            start
        }
    }
}

/// A memory context that is deleted when this is dropped.
pub struct Arena(MemoryContext);

impl Default for Arena {
    fn default() -> Self {
        let name = c"chunk_clearance".as_ptr();
        // SAFETY: the parent and the name last as long as the process, and the sizes are the server's defaults.
        Self(unsafe {
            intact(|| raw::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, 0, 8 << 10, 8 << 20))
        })
    }
}

impl Arena {
    pub fn memory(&self) -> Memory<'_> {
        Memory(self.0, PhantomData)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: nothing of ours borrows from it now. After an error the server may, until the abort is over.
        unsafe {
            if std::thread::panicking() && !pg_sys::CurTransactionContext.is_null() {
                pg_sys::MemoryContextSetParent(self.0, pg_sys::CurTransactionContext);
            } else {
                pg_sys::MemoryContextDelete(self.0);
            }
        }
    }
}
