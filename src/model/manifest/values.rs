//! The values in a manifest that may be written in more than one way.

use std::collections::BTreeMap;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::model::features::Level;
use crate::model::json::Any;
use crate::model::json::{Name, Text};
use crate::model::keyword::quoted;
use crate::model::permissions::Permissions;
use crate::pg::may_stop;

/// `kind:id`, split at the first colon, or the word `tenant`. It becomes a `cc.reference`.
#[derive(Serialize)]
pub struct Reference {
    pub kind: String,
    pub name: Option<Name>,
}

impl Reference {
    pub fn mention(&self) -> Option<(&str, &Name)> {
        Some((&self.kind, self.name.as_ref()?))
    }
}

impl<'de> Deserialize<'de> for Reference {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text(text) = Text::deserialize(deserializer)?;
        let (kind, name) = text.split_once(':').map_or((&*text, None), |(kind, name)| (kind, Some(name)));
        let kind = kind.trim().to_ascii_lowercase();
        if name.is_some() == (kind == "tenant") {
            return Err(D::Error::custom("expected a reference such as \"user:ana\""));
        }
        Ok(Self { kind, name: name.map(Name::checked).transpose()? })
    }
}

/// A reference, or an object that gives it an expiry or a writer. It becomes a `cc.member_row`.
#[derive(Serialize)]
pub struct Member {
    #[serde(flatten)]
    pub reference: Reference,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer: Option<Writer>,
}

impl<'de> Deserialize<'de> for Member {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Expiring {
            member: Reference,
            #[serde(default, deserialize_with = "Timestamp::end")]
            expires_at: Option<Timestamp>,
            writer: Option<Writer>,
        }
        let raw = <&RawValue>::deserialize(deserializer)?;
        let member = if raw.get().starts_with('{') {
            Expiring::deserialize(raw).map(|it| Self {
                reference: it.member,
                expires_at: it.expires_at,
                writer: it.writer,
            })
        } else {
            Reference::deserialize(raw).map(|reference| Self { reference, expires_at: None, writer: None })
        };
        member.map_err(|error| D::Error::custom(crate::model::json::problem(&error)))
    }
}

/// Whose a rule is, as an export says.
#[derive(Serialize)]
pub struct Writer(String);

/// The writers of an element's rules, by rule.
pub type Writers = BTreeMap<String, Vec<Writer>>;

impl<'de> Deserialize<'de> for Writer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text(text) = Text::deserialize(deserializer)?;
        match text.strip_prefix("source:") {
            Some(name) => drop(Name::checked::<D::Error>(name)?),
            None if matches!(&*text, "hand" | "declaration" | "unknown" | "doubt") => {}
            None => return Err(D::Error::custom("expected a writer such as \"hand\" or \"source:hr\"")),
        }
        Ok(Self(text.into()))
    }
}

/// Permissions as a number, as text, or as an array of verbs.
#[derive(Serialize)]
pub struct Mask(String);

impl<'de> Deserialize<'de> for Mask {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Any::deserialize(deserializer)?.0 {
            Value::Array(parts) => {
                parts.iter().inspect(|_| may_stop()).map(plain).collect::<Vec<_>>().join(",")
            }
            value => plain(&value),
        };
        Permissions::read(&text, false).map_err(D::Error::custom)?;
        Ok(Self(text))
    }
}

/// A time in RFC 3339, or a date. With no offset it is in UTC, so that it means the same on any connection.
#[derive(Serialize)]
pub struct Timestamp(String);

impl Timestamp {
    /// Reads an end that is stated. Null says that there is none, which is not the same as leaving it out.
    pub fn end<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        Ok(Some(Option::deserialize(deserializer)?.unwrap_or_else(|| Self("infinity".to_owned()))))
    }

    fn read(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_uppercase();
        let (date, time) = text.split_once(['T', ' ']).unwrap_or((&text, "00:00"));
        let (time, offset) = time.find(['Z', '+', '-']).map_or((time, "Z"), |at| time.split_at(at));
        let (time, fraction) = time.trim_end().split_once('.').unwrap_or((time.trim_end(), "0"));
        let numbers = |text: &str, separator, widths: &[usize]| -> Option<Vec<u32>> {
            let number = |(place, part): (usize, &str)| {
                (widths.get(place) == Some(&part.len()) && is_digits(part)).then(|| part.parse().ok())?
            };
            text.split(separator).enumerate().map(number).collect()
        };
        let [year, month, day] = numbers(date, '-', &[4, 2, 2])?[..] else { return None };
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let days = match month {
            1 | 3 | 5 | 7 | 8 | 10 | 12 => 31,
            4 | 6 | 9 | 11 => 30,
            2 => 28 + u32::from(is_leap),
            _ => 0,
        };
        let (hour, minute, second) = match numbers(time, ':', &[2, 2, 2])?[..] {
            [hour, minute] => (hour, minute, 0),
            [hour, minute, second] => (hour, minute, second.min(59 + u32::from(second > 60))),
            _ => return None,
        };
        let shift = offset.get(1..)?;
        let is_offset = offset == "Z"
            || (!offset.starts_with('Z')
                && match numbers(shift, ':', &[2, 2]).or_else(|| numbers(shift, ':', &[4]))?[..] {
                    [hours] if shift.len() == 2 => hours < 16,
                    [both] => both / 100 < 16 && both % 100 < 60,
                    [hours, minutes] => hours < 16 && minutes < 60,
                    _ => false,
                });
        let is_valid = year > 0 && (1..=days).contains(&day) && hour < 24 && minute < 60 && second < 60;
        (is_valid && is_offset && is_digits(fraction))
            .then(|| Self(format!("{date}T{hour:02}:{minute:02}:{second:02}.{fraction:.6}{offset}")))
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Self::read(&text).ok_or_else(|| {
            D::Error::custom(format_args!(
                "invalid time {}, expected one like 2030-01-31T17:00:00Z",
                quoted(&text)
            ))
        })
    }
}

/// Feature keys, each with a level as a name, a number or a boolean.
#[derive(Serialize)]
pub struct Features(BTreeMap<Box<str>, Level>);

impl<'de> Deserialize<'de> for Features {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'de> Visitor<'de> for Features {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object of feature keys and levels")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, AnyLevel(level))) = map.next_entry::<String, _>()? {
            if self.0.insert(Name::checked::<A::Error>(&key)?.0, level).is_some() {
                return Err(A::Error::custom(format_args!("duplicate key {}", quoted(&key))));
            }
        }
        Ok(self)
    }
}

struct AnyLevel(Level);

impl<'de> Deserialize<'de> for AnyLevel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Level::read(&plain(&Any::deserialize(deserializer)?.0)).map(Self).map_err(D::Error::custom)
    }
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::Timestamp;

    #[test]
    fn a_time_is_read_in_the_forms_that_sources_send() {
        let read = |text| Timestamp::read(text).map(|time| time.0);
        assert_eq!(read("2030-01-01").as_deref(), Some("2030-01-01T00:00:00.0Z"));
        assert_eq!(
            read("2028-02-29 10:00:60.1234567+05:30").as_deref(),
            Some("2028-02-29T10:00:59.123456+05:30")
        );
        assert_eq!(read("2030-01-01t10:00-0800").as_deref(), Some("2030-01-01T10:00:00.0-0800"));
        for wrong in
            ["", "01/02/2030", "2030-02-29", "2030-01-01T24:00", "2030-01-01T10:00:61", "2030-01-01T10:00Z1"]
        {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
