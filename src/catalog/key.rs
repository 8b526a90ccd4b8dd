//! Ids as rows carry them. They compare by their text form, yet an integer or a uuid is never printed to be looked up.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::memory;

/// An id has exactly one `Key`: text that an integer or a uuid would print as is not [`Key::Text`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    integers: FxHashMap<Packed, V>,
    uuids: FxHashMap<[u8; 16], V>,
    texts: FxHashMap<Box<[u8]>, V>,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self { integers: FxHashMap::default(), uuids: FxHashMap::default(), texts: FxHashMap::default() }
    }
}

impl<V> KeyMap<V> {
    #[inline(always)]
    pub fn get(&self, key: Key<'_>) -> Option<&V> {
        match key {
            Key::Integer(number) => self.integers.get(&Packed(number)),
            Key::Uuid(bytes) => self.uuids.get(&bytes),
            Key::Text(text) => self.texts.get(text),
        }
    }

    /// Returns false, and keeps nothing, if there is no room.
    pub fn insert(&mut self, key: Key<'_>, value: V) -> bool {
        fn insert<K: std::hash::Hash + Eq, V>(map: &mut FxHashMap<K, V>, key: K, value: V) -> bool {
            memory::has_room_in(map).then(|| map.insert(key, value)).is_some()
        }
        match key {
            Key::Integer(number) => insert(&mut self.integers, Packed(number), value),
            Key::Uuid(bytes) => insert(&mut self.uuids, bytes, value),
            Key::Text(text) => insert(&mut self.texts, text.into(), value),
        }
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
