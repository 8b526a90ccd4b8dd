//! The first argument of `cc.allows`: what is asked, and which facts follow it.
//!
//! It is stored in every policy, so a word keeps its meaning for good.

use std::fmt;

use super::keyword::{Invalid, Keyword, keywords};

keywords!(
    /// The facts of a row, in the order in which they are passed. `kind` is a constant.
    Fact, "fact", {
    Document = "document",
    Collection = "collection",
    Tenant = "tenant",
    Compartment = "compartment",
    Sensitivity = "sensitivity",
    AccessGroups = "access_groups",
    AccessControl = "access_control",
    Owner = "owner",
    Kind = "kind",
});

impl Fact {
    pub const COUNT: usize = Self::WORDS.len();

    /// The columns that hold this fact by convention, the likeliest first.
    pub fn conventional_columns(self) -> &'static [&'static str] {
        match self {
            Self::Document => &["document_id"],
            Self::Collection => &["collection_id", "connection_id"],
            Self::Tenant => &["tenant_id"],
            Self::Compartment => &["compartment"],
            Self::Sensitivity => &["sensitivity"],
            Self::AccessGroups => &["access_groups"],
            Self::AccessControl => &["access_control"],
            Self::Owner => &["owner_id"],
            Self::Kind => &[],
        }
    }
}

keywords!(
    /// `updated` is the row that an update leaves. `purge` is a delete that reads nothing.
    Operation, "need", {
    Read = "read",
    List = "list",
    Insert = "insert",
    Update = "update",
    Updated = "updated",
    Delete = "delete",
    Purge = "purge",
});

keywords!(
    /// `authored` follows the references with one more argument, the row's author.
    /// `without_<fact>` says that the fact was left unbound on purpose.
    /// The last three record the table's state for `cc_unprotect`, and play no part in a decision.
    Flag, "flag", {
    Graph = "graph",
    RequireRegistered = "require_registered",
    Follows = "follows",
    ReadersInsert = "readers_insert",
    Authored = "authored",
    OfCollections = "of_collections",
    WithoutDocument = "without_document",
    WithoutCollection = "without_collection",
    WithoutTenant = "without_tenant",
    WithoutCompartment = "without_compartment",
    WithoutSensitivity = "without_sensitivity",
    WithoutAccessGroups = "without_access_groups",
    WithoutAccessControl = "without_access_control",
    WithoutOwner = "without_owner",
    WasEnabled = "was_enabled",
    WasForced = "was_forced",
    Draft = "draft",
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CheckSpec {
    pub operation: Operation,
    facts: u16,
    flags: u32,
}

impl CheckSpec {
    pub fn new(
        operation: Operation,
        facts: impl IntoIterator<Item = Fact>,
        flags: impl IntoIterator<Item = Flag>,
    ) -> Self {
        Self {
            operation,
            facts: facts.into_iter().fold(0, |all, fact| all | 1 << fact as u16),
            flags: flags.into_iter().fold(0, |all, flag| all | 1 << flag as u16),
        }
    }

    pub fn read(text: &str) -> Result<Self, Invalid> {
        let mut words = text.split(' ');
        let mut spec = Self::new(Operation::parse(words.next().unwrap_or_default())?, [], []);
        for word in words {
            match Flag::exact(word.as_bytes()) {
                Some(flag) => spec.flags |= 1 << flag as u16,
                None => spec.facts |= 1 << Fact::parse(word)? as u16,
            }
        }
        Ok(spec)
    }

    pub fn binds(self, fact: Fact) -> bool {
        self.facts >> fact as u16 & 1 == 1
    }

    pub fn has(self, flag: Flag) -> bool {
        self.flags >> flag as u16 & 1 == 1
    }

    pub fn facts(self) -> impl Iterator<Item = Fact> {
        Fact::WORDS.iter().map(|(_, fact)| *fact).filter(move |fact| self.binds(*fact))
    }

    pub fn flags(self) -> impl Iterator<Item = Flag> {
        Flag::WORDS.iter().map(|(_, flag)| *flag).filter(move |flag| self.has(*flag))
    }

    pub fn binds_resource(self) -> bool {
        self.binds(Fact::Document) || self.binds(Fact::Collection)
    }

    pub fn binds_sharing(self) -> bool {
        self.binds(Fact::AccessControl) || self.binds(Fact::Owner)
    }

    /// The same binding, asked another question.
    pub fn asked(self, question: Self) -> Self {
        Self { operation: question.operation, flags: self.flags | question.flags, ..self }
    }

    /// What a row that follows others asks of each of them.
    pub fn for_parent(self) -> Self {
        let operation = match self.operation {
            Operation::Read | Operation::List => Operation::Read,
            Operation::Insert if self.readers_insert() && !self.has(Flag::Authored) => Operation::Read,
            Operation::Insert | Operation::Update | Operation::Updated => Operation::Update,
            Operation::Delete | Operation::Purge => self.operation,
        };
        Self::new(operation, [], self.flags().filter(|flag| *flag == Flag::Graph))
    }

    /// What is enough in place of [`Self::for_parent`] for a row's author, if anything is.
    pub fn for_authors_parent(self) -> Option<Self> {
        let is_authors = match self.operation {
            Operation::Insert => self.readers_insert(),
            Operation::Update | Operation::Updated | Operation::Delete => true,
            Operation::Read | Operation::List | Operation::Purge => false,
        };
        (is_authors && self.has(Flag::Authored)).then(|| Self::new(Operation::Read, [], []))
    }

    fn readers_insert(self) -> bool {
        self.has(Flag::ReadersInsert) && !self.has(Flag::Graph)
    }

    /// How many of a check's arguments are references, for a table that follows another.
    pub fn references(self, arguments: usize) -> usize {
        arguments.saturating_sub(self.has(Flag::Authored).into())
    }

    /// The same question, of some of the facts.
    pub fn limited_to(self, keep: impl Fn(Fact) -> bool) -> Self {
        Self::new(self.operation, self.facts().filter(|fact| keep(*fact)), self.flags())
    }
}

impl fmt::Display for CheckSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.operation.word())?;
        let mut words = self.facts().map(Fact::word).chain(self.flags().map(Flag::word));
        words.try_for_each(|word| write!(f, " {word}"))
    }
}
