//! A Bloom filter of names. It holds every name that it was made of, and about one in a hundred of the others.

use super::key::Key;

const BITS_PER_NAME: usize = 24;

pub struct NameFilter(Box<[u64]>);

impl NameFilter {
    /// Takes each name's [`Key::short_hash`].
    pub fn of(hashes: &[u32]) -> Self {
        let mut filter = Self(vec![0; hashes.len() * BITS_PER_NAME / 64 + 1].into());
        for hash in hashes {
            let (word, bits) = filter.place(*hash);
            filter.0.get_mut(word).into_iter().for_each(|word| *word |= bits);
        }
        filter
    }

    /// A word, and two bits in it.
    #[inline(always)]
    fn place(&self, hash: u32) -> (usize, u64) {
        (((u64::from(hash) * self.0.len() as u64) >> 32) as usize, 1 << (hash & 63) | 1 << (hash >> 6 & 63))
    }

    #[inline]
    pub fn may_hold(&self, key: Key<'_>) -> bool {
        let (word, bits) = self.place(key.short_hash());
        self.0.get(word).is_none_or(|word| word & bits == bits)
    }
}
