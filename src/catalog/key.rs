//! Ids as rows carry them. They compare by their text form, yet an integer or a uuid is never printed to be looked up.

use std::borrow::Cow;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::memory;
use super::ordered::OrderedMap;

/// An id has exactly one `Key`: text that an integer or a uuid would print as is not [`Key::Text`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key<'a> {
    Integer(i64),
    Uuid([u8; 16]),
    Text(&'a [u8]),
}

impl<'a> Key<'a> {
    #[inline]
    pub fn from_text(text: &'a [u8]) -> Self {
        integer(text).map(Self::Integer).or_else(|| uuid(text).map(Self::Uuid)).unwrap_or(Self::Text(text))
    }

    #[inline]
    pub fn short_hash(self) -> u32 {
        (FxBuildHasher.hash_one(self).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    pub fn text(self) -> Cow<'a, [u8]> {
        match self {
            Self::Text(text) => text.into(),
            Self::Integer(number) => number.to_string().into_bytes().into(),
            Self::Uuid(bytes) => {
                let mut text = format!("{:032x}", u128::from_be_bytes(bytes));
                [20, 16, 12, 8].into_iter().for_each(|position| text.insert(position, '-'));
                text.into_bytes().into()
            }
        }
    }
}

#[inline]
fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            std::str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

#[inline]
fn uuid(text: &[u8]) -> Option<[u8; 16]> {
    let text: &[u8; 36] = text.try_into().ok()?;
    let mut value = 0u128;
    for (position, byte) in text.iter().enumerate() {
        match (matches!(position, 8 | 13 | 18 | 23), byte) {
            (true, b'-') => {}
            (false, b'0'..=b'9') => value = value << 4 | u128::from(byte - b'0'),
            (false, b'a'..=b'f') => value = value << 4 | u128::from(byte - b'a' + 10),
            _ => return None,
        }
    }
    Some(value.to_be_bytes())
}

/// An integer with the alignment of a 32-bit value, so that an entry takes 12 bytes and not 16.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
struct Packed(i64);

pub struct KeyMap<V> {
    /// Integers from `first` on, once they prove to lie close together, as a sequence's do. A scan then reads this in
    /// order, where each hash lookup would miss the processor's cache.
    run: Vec<Option<V>>,
    first: i64,
    integers: FxHashMap<Packed, V>,
    uuids: OrderedMap<V>,
    texts: OrderedMap<V>,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self {
            run: Vec::new(),
            first: 0,
            integers: FxHashMap::default(),
            uuids: OrderedMap::default(),
            texts: OrderedMap::default(),
        }
    }
}

impl<V> KeyMap<V> {
    #[inline(always)]
    pub fn get(&self, key: Key<'_>) -> Option<&V> {
        match key {
            Key::Integer(number) => match self.run.get(number.wrapping_sub(self.first) as usize) {
                Some(place) => place.as_ref(),
                None => self.integers.get(&Packed(number)),
            },
            Key::Uuid(bytes) => self.uuids.get(&bytes),
            Key::Text(text) => self.texts.get(text),
        }
    }

    /// Returns false, and keeps nothing, if there is no room.
    pub fn insert(&mut self, key: Key<'_>, value: V) -> bool {
        match key {
            Key::Integer(number) => {
                // Waiting for a share of the run's length keeps the cost of gathering linear.
                let strays = self.integers.len();
                if strays == self.integers.capacity() && strays >= 200 + self.run.len() / 16 {
                    self.gather_run();
                }
                match self.run.get_mut(number.wrapping_sub(self.first) as usize) {
                    Some(place) => place.replace(value),
                    None if memory::has_room_in(&self.integers) => {
                        self.integers.insert(Packed(number), value)
                    }
                    None => return false,
                };
                true
            }
            Key::Uuid(bytes) => self.uuids.insert(&bytes, value),
            Key::Text(text) => self.texts.insert(text, value),
        }
    }

    /// Moves every integer into the run, with room to grow, if they would fill a quarter of it.
    fn gather_run(&mut self) {
        let in_run =
            (self.first..).zip(&self.run).filter(|(_, value)| value.is_some()).map(|(number, _)| number);
        let numbers = in_run.chain(self.integers.keys().map(|key| key.0));
        let (first, last, count) = numbers.fold((i64::MAX, i64::MIN, 0), |(first, last, count), number| {
            (first.min(number), last.max(number), count + 1)
        });
        let length = (last.abs_diff(first) as usize).saturating_add(1 + count / 2);
        if length / 4 > count
            || last.checked_add(count as i64 + 1).is_none()
            || !memory::has_room(length * size_of::<Option<V>>())
        {
            return;
        }
        let mut run: Vec<_> = std::iter::repeat_with(|| None).take(length).collect();
        let old = (self.first..)
            .zip(std::mem::take(&mut self.run))
            .filter_map(|(number, value)| Some((number, value?)));
        for (number, value) in
            old.chain(std::mem::take(&mut self.integers).into_iter().map(|(key, value)| (key.0, value)))
        {
            if let Some(place) = run.get_mut(number.abs_diff(first) as usize) {
                *place = Some(value);
            }
        }
        (self.run, self.first) = (run, first);
    }
}

#[cfg(test)]
mod tests {
    use super::Key;

    #[test]
    fn a_key_prints_as_the_text_that_it_came_from() {
        let uuid = "0a1b2c3d-0000-4000-8000-00000000000f";
        let others =
            ["007", "-0", "+1", "1 ", "9223372036854775808", "0A1B2C3D-0000-4000-8000-00000000000F", ""];
        for text in ["0", "-9223372036854775808", uuid].into_iter().chain(others) {
            let key = Key::from_text(text.as_bytes());
            assert_eq!(&*key.text(), text.as_bytes());
            assert_eq!(matches!(key, Key::Text(_)), others.contains(&text), "{text}");
        }
    }
}
