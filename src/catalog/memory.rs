//! Keeps the caches within `cc.cache_size`.

use std::borrow::Borrow;
use std::cell::{Cell, RefCell};
use std::hash::Hash;

use rustc_hash::FxHashMap;

use crate::pg::allocator::OVERHEAD;
pub use crate::pg::allocator::used;
use crate::settings;

/// Whether `bytes` more would fit. A sixteenth is held back for the work in hand.
pub fn has_room(bytes: usize) -> bool {
    let limit = settings::cache_bytes();
    used() + bytes <= limit - limit / 16
}

/// What one more entry makes `map` allocate. It doubles when it is full.
fn growth<K, V>(map: &FxHashMap<K, V>) -> usize {
    if map.len() < map.capacity() { 0 } else { map.len() * (size_of::<(K, V)>() + 1) * 16 / 7 }
}

/// Whether one more entry fits in `map`.
pub fn has_room_in<K, V>(map: &FxHashMap<K, V>) -> bool {
    has_room(growth(map))
}

/// Makes room for `more` items. It grows by less than [`has_room`] holds back, where a `Vec` would double.
pub fn reserve<T>(items: &mut Vec<T>, more: usize) {
    if items.capacity() - items.len() < more {
        items.reserve_exact(more + items.len() / 32 + 16);
    }
}

/// The bytes that one structure has taken.
#[derive(Default)]
pub struct Part(usize);

impl Part {
    /// Runs `add` if the structure has less than one part in `parts` of the cache, and counts what it allocates.
    /// False if there was no room, or `add` says so.
    #[inline]
    pub fn fill(&mut self, parts: usize, add: impl FnOnce() -> bool) -> bool {
        let before = used();
        let fits = self.0 < settings::cache_bytes() / parts && has_room(0) && add();
        self.count(used(), before);
        fits
    }

    pub fn count(&mut self, more: usize, less: usize) {
        self.0 = (self.0 + more).saturating_sub(less);
    }
}

/// The most that one of a reader's lesser caches may take.
pub fn small_size() -> usize {
    let limit = settings::cache_bytes();
    (limit / 8).min((limit - limit / 16).saturating_sub(used()))
}

/// Whether `map` can take one more entry and stay within that.
pub fn stays_small<K, V>(map: &FxHashMap<K, V>) -> bool {
    growth(map) <= small_size()
}

/// Whether more than half of the cache is in use.
pub fn is_half_full() -> bool {
    used() > settings::cache_bytes() / 2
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
            super::version::overflowed();
        }
        value
    }

    /// As [`Self::get`], for values that may be too large to keep.
    pub fn get_if_small(&self, key: &K, bytes: impl FnOnce(&V) -> usize, load: impl FnOnce() -> V) -> V
    where
        K: Clone,
    {
        let known = self.0.borrow().get(key).cloned();
        known.unwrap_or_else(|| {
            let value = load();
            if bytes(&value) <= small_size() { self.get(key, || value) } else { value }
        })
    }

    pub fn forget(&mut self, key: &K) {
        self.0.get_mut().remove(key);
    }

    pub fn forget_if(&self, key: &K, is_unwanted: impl FnOnce(&V) -> bool) {
        let map = &mut *self.0.borrow_mut();
        if map.get(key).is_some_and(is_unwanted) {
            map.remove(key);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn forget_values(&mut self, is_stale: impl Fn(&V) -> bool) {
        self.0.get_mut().retain(|_, value| !is_stale(value));
    }

    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        self.0.get_mut().retain(|key, _| keep(key));
    }

    pub fn each(&self, visit: impl FnMut(&V)) {
        self.0.borrow().values().for_each(visit);
    }

    pub fn clear(&self) {
        self.0.take();
    }

    pub fn into_entries(self) -> impl Iterator<Item = (K, V)> {
        self.0.into_inner().into_iter()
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
