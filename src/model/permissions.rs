//! The eight verbs and the four named masks.

use super::keyword::{Invalid, Keyword, quoted};
use crate::pg::may_stop;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Permissions: u8 {
        const READ = 1;
        const WRITE = 2;
        const DELETE = 4;
        const INGEST = 8;
        const LIST = 16;
        const READ_PERMISSIONS = 32;
        const CHANGE_PERMISSIONS = 64;
        const TAKE_OWNERSHIP = 128;
    }
}

impl Keyword for Permissions {
    const NOUN: &'static str = "permission";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("read", Self::READ),
        ("write", Self::WRITE),
        ("delete", Self::DELETE),
        ("ingest", Self::INGEST),
        ("list", Self::LIST),
        ("read_permissions", Self::READ_PERMISSIONS),
        ("change_permissions", Self::CHANGE_PERMISSIONS),
        ("take_ownership", Self::TAKE_OWNERSHIP),
        ("viewer", Self::VIEWER),
        ("editor", Self::from_bits_retain(59)),
        ("manager", Self::from_bits_retain(127)),
        ("owner", Self::all()),
    ];
}

impl Permissions {
    pub const VIEWER: Self = Self::from_bits_retain(49);

    /// Everything when `passed`, else nothing.
    pub fn all_if(passed: bool) -> Self {
        if passed { Self::all() } else { Self::empty() }
    }

    /// Reads verbs, named masks and numbers, separated by commas.
    ///
    /// On a document a named mask loses `ingest`. Spelled out, as the verb or in a number, it stays,
    /// so that the caller can refuse it.
    pub fn read(text: &str, on_document: bool) -> Result<Self, Invalid> {
        text.split(',').try_fold(Self::empty(), |all, part| {
            may_stop();
            let one = match Self::parse(part) {
                Ok(mask) if on_document && mask != Self::INGEST => mask - Self::INGEST,
                Ok(mask) => mask,
                Err(_) => match part.trim().parse::<u8>() {
                    Ok(bits) if bits != 0 => Self::from_bits_retain(bits),
                    _ => return Err(Self::invalid(part.trim())),
                },
            };
            Ok(all | one)
        })
    }

    pub fn invalid(text: &str) -> Invalid {
        Invalid {
            problem: format!("invalid permissions {}", quoted(text)),
            hint: format!("Give a mask from 1 to 255, or any of {}, separated by commas.", Self::all_words()),
        }
    }
}
