//! A map from bytes that keeps its keys end to end, in the order in which they came, and so allocates for none.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::memory;

pub struct OrderedMap<V> {
    keys: Keys,
    values: Vec<V>,
    positions: HashTable<u32>,
}

#[derive(Default)]
struct Keys {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Keys {
    #[inline(always)]
    fn get(&self, position: u32) -> Option<&[u8]> {
        let start = position.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before as usize))?;
        self.bytes.get(*start as usize..*self.ends.get(position as usize)? as usize)
    }
}

impl<V> Default for OrderedMap<V> {
    fn default() -> Self {
        Self { keys: Keys::default(), values: Vec::new(), positions: HashTable::new() }
    }
}

fn hash(key: &[u8]) -> u64 {
    FxBuildHasher.hash_one(key)
}

impl<V> OrderedMap<V> {
    #[inline]
    fn position(&self, key: &[u8]) -> Option<usize> {
        let holds_key = |position: &u32| self.keys.get(*position) == Some(key);
        self.positions.find(hash(key), holds_key).map(|position| *position as usize)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.values.get(self.position(key)?)
    }

    /// Returns false, and keeps nothing, if there is no room.
    pub fn insert(&mut self, key: &[u8], value: V) -> bool {
        if let Some(place) = self.position(key).and_then(|position| self.values.get_mut(position)) {
            *place = value;
            return true;
        }
        let Self { keys, values, positions, .. } = self;
        let growth = if positions.len() < positions.capacity() { 0 } else { positions.allocation_size() * 2 };
        let Some(end) = u32::try_from(keys.bytes.len() + key.len()).ok().filter(|_| memory::has_room(growth))
        else {
            return false;
        };
        memory::reserve(&mut keys.bytes, key.len());
        memory::reserve(&mut keys.ends, 1);
        memory::reserve(values, 1);
        keys.bytes.extend_from_slice(key);
        keys.ends.push(end);
        values.push(value);
        let rehash = |position: &u32| hash(keys.get(*position).unwrap_or_default());
        // The table would rehash in its own order, and miss the processor's cache at every key.
        if growth > 0 {
            *positions = HashTable::with_capacity(positions.len() * 2);
        }
        for position in positions.len() as u32..values.len() as u32 {
            positions.insert_unique(rehash(&position), position, rehash);
        }
        true
    }
}
