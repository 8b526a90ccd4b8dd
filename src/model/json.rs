//! Reading JSON as people save it, with errors that give the path.
//!
//! serde never looks for a cancel, so each type here does. A list of any length is read as a list of one of them.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::id::{self, BadId};
use super::keyword::Keyword;
use crate::pg::may_stop;

#[derive(Debug, PartialEq, Eq)]
pub struct Malformed {
    pub path: String,
    pub problem: String,
}

const HOLDS_NUL: &str = "text cannot hold the character \\u0000";

impl Malformed {
    pub fn new(path: &str, problem: &str) -> Self {
        Self { path: path.to_owned(), problem: problem.to_owned() }
    }

    pub fn is_past_limit(&self) -> bool {
        self.problem.starts_with(&BadId::TooLong.problem("an id"))
    }
}

/// Reads one JSON value, with or without a byte-order mark.
pub fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Malformed> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    serde_json::from_str(text).map_err(|error| Malformed {
        path: path_of_fault::<T>(text, "$"),
        problem: one_line(&error.to_string()),
    })
}

/// Reads a value that is part of a larger one, in which its path is `place`.
pub fn read_part<'a, T: Deserialize<'a>>(part: &'a RawValue, place: &str) -> Result<T, Malformed> {
    serde_json::from_str(part.get()).map_err(|error| Malformed {
        path: path_of_fault::<T>(part.get(), place),
        problem: one_line(&problem(&error)),
    })
}

/// Tracking the path costs an allocation for each key, so only a failure pays for it.
fn path_of_fault<'a, T: Deserialize<'a>>(text: &'a str, root: &str) -> String {
    let tracked = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text));
    one_line(&match tracked.err().map(|error| error.path().to_string()) {
        Some(path) if path.starts_with('[') => format!("{root}{path}"),
        Some(path) if path != "." && path != "?" => format!("{root}.{}", path.trim_end_matches(".?")),
        _ => root.to_owned(),
    })
}

/// An error without its line and column, which count from the start of the part that was read.
pub fn problem(error: &serde_json::Error) -> String {
    let (text, position) =
        (error.to_string(), format!(" at line {} column {}", error.line(), error.column()));
    text.strip_suffix(&position).unwrap_or(&text).to_owned()
}

pub fn one_line(text: &str) -> String {
    text.chars()
        .flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] })
        .take(400)
        .collect()
}

pub fn write(value: &impl Serialize) -> String {
    struct Output(Vec<u8>);

    impl std::io::Write for Output {
        #[inline]
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            may_stop();
            self.0.write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let mut output = Output(Vec::with_capacity(128));
    serde_json::to_writer(&mut output, value)
        .ok()
        .and_then(|()| String::from_utf8(output.0).ok())
        .unwrap_or_default()
}

/// A value that is left to be read later.
#[derive(Clone, Copy)]
pub struct Part<'a>(pub &'a RawValue);

impl<'de: 'a, 'a> Deserialize<'de> for Part<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        may_stop();
        Deserialize::deserialize(deserializer).map(Self)
    }
}

/// Any value, unpacked whole.
pub struct Any(pub Value);

impl<'de> Deserialize<'de> for Any {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Unpack;

        macro_rules! scalars {
            ($($visit:ident: $type:ty),+) => {
                $(fn $visit<E>(self, value: $type) -> Result<Value, E> {
                    Ok(value.into())
                })+
            };
        }

        impl<'de> Visitor<'de> for Unpack {
            type Value = Value;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("any value")
            }

            scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

            fn visit_unit<E>(self) -> Result<Value, E> {
                Ok(Value::Null)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
                std::iter::from_fn(|| list.next_element().transpose())
                    .map(|next| next.map(|Any(value)| value))
                    .collect()
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
                let mut fields = serde_json::Map::new();
                while let Some((key, Any(value))) = map.next_entry()? {
                    fields.insert(key, value);
                }
                Ok(fields.into())
            }
        }

        may_stop();
        deserializer.deserialize_any(Unpack).map(Self)
    }
}

/// A `T` written as a JSON object. Left to itself, serde would also read a struct from an array.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Object<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Fields<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }

        may_stop();
        deserializer.deserialize_map(Fields(PhantomData)).map(Object)
    }
}

/// A string, or a number as it is written. Spreadsheets write the id 7 as `7.0`, which is read as `7`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Text(pub Box<str>);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = Part::deserialize(deserializer)?.0.get();
        let text: Cow<'_, str> = match raw.bytes().next() {
            Some(b'"') => {
                serde_json::from_str(raw).map_err(|_| D::Error::custom("invalid Unicode escape"))?
            }
            Some(b'-' | b'0'..=b'9') if raw.contains(['e', 'E']) => {
                return Err(D::Error::custom(
                    "a number with an exponent may have lost digits; write the id as a string",
                ));
            }
            Some(b'-' | b'0'..=b'9') => match raw.split_once('.') {
                Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole.into(),
                _ => raw.into(),
            },
            _ => return Err(D::Error::custom("expected a string or a number")),
        };
        if text.contains('\0') {
            return Err(D::Error::custom(HOLDS_NUL));
        }
        Ok(Self(text.into()))
    }
}

/// A [`Text`] that can serve as an id.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Name(pub Box<str>);

impl Name {
    pub fn checked<E: Error>(text: &str) -> Result<Self, E> {
        may_stop();
        if text.contains('\0') {
            return Err(E::custom(HOLDS_NUL));
        }
        id::check(text).map(|()| Self(text.into())).map_err(|bad| E::custom(bad.problem("an id")))
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::checked(&Text::deserialize(deserializer)?.0)
    }
}

/// A keyword in any case.
#[derive(Clone, Copy, Debug)]
pub struct Word<K>(pub K);

impl<'de, K: Keyword> Deserialize<'de> for Word<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        may_stop();
        K::parse(&String::deserialize(deserializer)?).map(Word).map_err(|invalid| {
            D::Error::custom(format_args!("{}, expected one of {}", invalid.problem, K::all_words()))
        })
    }
}

impl<K: Keyword> Serialize for Word<K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.word())
    }
}
