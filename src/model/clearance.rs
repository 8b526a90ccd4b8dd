//! Labels, and the scopes that open them.

use super::Id;
use super::keyword::keywords;

keywords!(Sensitivity, "sensitivity", {
    Public = "public",
    Internal = "internal",
    Confidential = "confidential",
    Restricted = "restricted",
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub compartment: Id,
    pub sensitivity: Sensitivity,
}

#[derive(Clone, Debug)]
pub struct Scope {
    pub id: Id,
    pub compartments: Box<[Id]>,
    pub ceiling: Sensitivity,
}

impl Scope {
    /// One scope must do both: scopes never lend each other their ceilings.
    pub fn opens(&self, label: Label) -> bool {
        self.ceiling >= label.sensitivity && self.compartments.contains(&label.compartment)
    }
}
