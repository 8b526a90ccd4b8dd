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
            super::version::overflowed();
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
