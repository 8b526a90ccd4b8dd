//! Closed sets of words, which ignore case and surrounding spaces.

use std::fmt;

/// A value that could not be read, with what would have been valid.
#[derive(Debug, PartialEq, Eq)]
pub struct Invalid {
    pub problem: String,
    pub hint: String,
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {}", self.problem, self.hint)
    }
}

/// Quotes a user's text for a message, so that it cannot break out of its line.
pub fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(200).collect();
    if shown.len() < text.len() {
        shown.push_str("...");
    }
    serde_json::Value::String(shown).to_string()
}

pub trait Keyword: Copy + PartialEq + 'static {
    const NOUN: &'static str;
    const WORDS: &'static [(&'static str, Self)];

    fn parse(text: &str) -> Result<Self, Invalid> {
        let found = Self::WORDS.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, value)| *value).ok_or_else(|| Invalid {
            problem: format!("invalid {} {}", Self::NOUN, quoted(text)),
            hint: format!("Valid values are {}.", Self::all_words()),
        })
    }

    /// Reads the stored spelling, and no other.
    fn exact(text: &[u8]) -> Option<Self> {
        Self::WORDS.iter().find(|(word, _)| word.as_bytes() == text).map(|(_, value)| *value)
    }

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).map_or("", |(word, _)| word)
    }

    fn all_words() -> String {
        Self::WORDS.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ")
    }
}

/// Declares an enum whose variants are keywords, ordered as listed.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident, $noun:literal, { $($variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name { $(#[serde(rename = $word)] $variant),+ }

        impl $crate::model::keyword::Keyword for $name {
            const NOUN: &'static str = $noun;
            const WORDS: &'static [(&'static str, Self)] = &[$(($word, Self::$variant)),+];
        }
    };
}
pub(crate) use keywords;
