//! Who wrote a rule. `sql/write/writers.sql` has the same numbers, and the rest of them.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Writer(pub i32);

impl Writer {
    pub const HAND: Self = Self(1);
    /// Its rules deny, and never grant.
    pub const DOUBT: Self = Self(3);

    pub fn is_source(self) -> bool {
        self.0 >= 16
    }
}
