//! Keeps the caches within `cc.cache_size`, by counting all that this library allocates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::borrow::Borrow;
use std::cell::{Cell, RefCell};
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use crate::settings;

/// What `malloc` adds to each block.
const OVERHEAD: usize = 16;

static USED: AtomicUsize = AtomicUsize::new(0);
/// The most used since memory was last given back.
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A backend has one thread, so this needs no locked instruction.
fn count(bytes: usize) {
    let now = used().wrapping_add(bytes);
    USED.store(now, Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(now), Relaxed);
}

unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() + OVERHEAD);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count((layout.size() + OVERHEAD).wrapping_neg());
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size.wrapping_sub(layout.size()));
        unsafe { System.realloc(block, layout, size) }
    }
}

pub fn used() -> usize {
    USED.load(Relaxed)
}

/// Returns freed memory to the system, once there is much. glibc would keep what lies between blocks still in use.
pub fn give_back() {
    const MUCH: usize = 4 << 20;
    if PEAK.load(Relaxed) > used() + MUCH {
        PEAK.store(used(), Relaxed);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        {
            unsafe extern "C" {
                safe fn malloc_trim(pad: usize) -> i32;
            }
            malloc_trim(0);
        }
    }
}

/// Whether `bytes` more would fit. A sixteenth is held back for the work in hand.
pub fn has_room(bytes: usize) -> bool {
    let limit = settings::cache_bytes();
    used() + bytes <= limit - limit / 16
}

/// Whether one more entry fits in `map`, which doubles when it is full.
pub fn has_room_in<K, V>(map: &FxHashMap<K, V>) -> bool {
    has_room(if map.len() < map.capacity() { 0 } else { map.len() * (size_of::<(K, V)>() + 1) * 16 / 7 })
}

/// Makes room for `more` items. It grows by less than [`has_room`] holds back, where a `Vec` would double.
pub fn reserve<T>(items: &mut Vec<T>, more: usize) {
    if items.capacity() - items.len() < more {
        items.reserve_exact(more + items.len() / 32 + 16);
    }
}

/// A map that loads what it lacks, and keeps it while there is room.
pub struct Memo<K, V>(RefCell<FxHashMap<K, V>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Hash + Eq, V: Clone> Memo<K, V> {
    #[inline]
    pub fn get<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        if let Some(known) = self.0.borrow().get(key) {
            return known.clone();
        }
        let value = load();
        let mut map = self.0.borrow_mut();
        if has_room_in(&map) {
            map.insert(key.to_owned(), value.clone());
        } else {
            super::view::overflowed();
        }
        value
    }

    pub fn clear(&self) {
        self.0.take();
    }
}

/// A [`Memo`] by the values on rows, which may all differ. It stops at an eighth of the cache, and evicts nothing.
pub struct ValueMemo<V> {
    known: RefCell<FxHashMap<Box<[u8]>, V>>,
    bytes: Cell<usize>,
}

impl<V> Default for ValueMemo<V> {
    fn default() -> Self {
        Self { known: RefCell::default(), bytes: Cell::new(0) }
    }
}

impl<V: Copy> ValueMemo<V> {
    pub fn get(&self, key: &[u8], load: impl FnOnce() -> V) -> V {
        if let Some(known) = self.known.borrow().get(key) {
            return *known;
        }
        let (value, mut known, before) = (load(), self.known.borrow_mut(), used());
        let fits = self.bytes.get() + key.len() <= settings::cache_bytes() / 8;
        if fits && has_room(key.len() + OVERHEAD) && has_room_in(&known) {
            known.insert(key.into(), value);
            self.bytes.set(self.bytes.get() + used() - before);
        }
        value
    }
}
