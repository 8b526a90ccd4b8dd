//! A value in a source's JSON, with the path that a note gives for it.

use serde_json::Value;

use crate::model::id::MAX_ID_BYTES;
use crate::pg::may_stop;

/// Leaves room for the prefixes and suffixes that converters add to an id.
const MAX_NAME_BYTES: usize = MAX_ID_BYTES - 16;

/// No API has objects this wide. Searching all of one for each element of a list would take quadratic time.
const MAX_FIELDS_SEARCHED: usize = 1000;

#[derive(Clone)]
pub struct Node<'a> {
    pub value: &'a Value,
    pub path: String,
}

impl<'a> Node<'a> {
    fn field(&self, name: &str) -> Option<&'a Value> {
        may_stop();
        let fields = self.value.as_object()?;
        // Most fields that are asked for are absent, and this scan compares little but lengths.
        match fields.iter().take(MAX_FIELDS_SEARCHED).find(|(key, _)| key.eq_ignore_ascii_case(name)) {
            Some((key, value)) if key == name => Some(value),
            None if fields.len() <= MAX_FIELDS_SEARCHED => None,
            similar => fields.get(name).or(similar.map(|(_, value)| value)),
        }
    }

    /// Whether the field is there, even as null.
    pub fn mentions(&self, name: &str) -> bool {
        self.field(name).is_some()
    }

    /// A field that is not null. Names ignore case, as SCIM requires and as PowerShell needs.
    pub fn get(&self, name: &str) -> Option<Self> {
        let value = self.field(name).filter(|value| !value.is_null())?;
        Some(Self { value, path: [&self.path, ".", name].concat() })
    }

    pub fn has(&self, name: &str) -> bool {
        self.field(name).is_some_and(|value| !value.is_null())
    }

    /// The elements of an array. Anything else counts as a list of one.
    pub fn each(&self) -> Vec<Self> {
        let element = |(n, value)| Self { value, path: format!("{}[{n}]", self.path) };
        match self.value {
            Value::Array(elements) => {
                elements.iter().inspect(|_| may_stop()).enumerate().map(element).collect()
            }
            _ => vec![self.clone()],
        }
    }

    pub fn list(&self, name: &str) -> Vec<Self> {
        self.get(name).map(|field| field.each()).unwrap_or_default()
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.field(name)?.as_str()
    }

    /// A keyword, in lower case. It is empty if the field is missing or is not text.
    pub fn word(&self, name: &str) -> String {
        self.text(name).unwrap_or_default().trim().to_ascii_lowercase()
    }

    /// A string or a whole number that can serve as an id.
    pub fn as_id(&self) -> Option<String> {
        let id = match self.value {
            Value::String(text) => text.clone(),
            _ => self.as_count()?.to_string(),
        };
        is_name(&id).then_some(id)
    }

    pub fn id(&self, name: &str) -> Option<String> {
        self.get(name)?.as_id()
    }

    pub fn as_email(&self) -> Option<String> {
        email(self.value.as_str()?)
    }

    pub fn email(&self, name: &str) -> Option<String> {
        self.get(name)?.as_email()
    }

    fn as_count(&self) -> Option<u64> {
        // A larger number with a fraction or an exponent may have lost digits.
        let whole = |number: &f64| number.fract() == 0.0 && (0.0..1e15).contains(number);
        match self.value {
            Value::String(text) => text.trim().parse().ok(),
            value => value.as_u64().or_else(|| value.as_f64().filter(whole).map(|number| number as u64)),
        }
    }

    pub fn count(&self, name: &str) -> Option<u64> {
        self.get(name)?.as_count()
    }

    /// A boolean, or one written as text in any case.
    pub fn as_flag(&self) -> Option<bool> {
        match self.value {
            Value::String(text) => text.trim().to_ascii_lowercase().parse().ok(),
            value => value.as_bool(),
        }
    }

    /// Whether a flag is plainly true. For flags that open.
    pub fn is_true(&self, name: &str) -> bool {
        self.get(name).is_some_and(|field| field.as_flag() == Some(true))
    }

    /// Whether a field holds anything but false or empty text. For flags and markers that close.
    pub fn is_set(&self, name: &str) -> bool {
        self.get(name).is_some_and(|field| field.as_flag() != Some(false) && field.value != "")
    }
}

pub fn is_name(text: &str) -> bool {
    may_stop();
    (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains('\0')
}

/// An address in the one spelling under which it can also be a group's id.
pub fn email(text: &str) -> Option<String> {
    let address = text.trim().to_ascii_lowercase();
    let (local, domain) = address.rsplit_once('@')?;
    (!local.is_empty() && !domain.is_empty() && is_name(&address)).then_some(address)
}

pub fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.chars().all(|c| c == '-' || c.is_ascii_hexdigit())
}

/// An id as other systems name it. They differ in the case of a UUID, and ids here are exact.
pub fn shared_name(id: &str) -> String {
    if is_uuid(id) { id.to_ascii_lowercase() } else { id.to_owned() }
}
