//! What may serve as an id.

/// The longest id, in bytes.
pub const MAX_ID_BYTES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadId {
    Empty,
    TooLong,
}

pub fn check(id: &str) -> Result<(), BadId> {
    match id.len() {
        0 => Err(BadId::Empty),
        1..=MAX_ID_BYTES => Ok(()),
        _ => Err(BadId::TooLong),
    }
}

impl BadId {
    pub fn problem(self, noun: &str) -> String {
        match self {
            Self::Empty => format!("{noun} cannot be empty"),
            Self::TooLong => format!("{noun} is longer than {MAX_ID_BYTES} bytes"),
        }
    }
}
