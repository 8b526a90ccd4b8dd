//! Allow and deny entries. The first line that speaks of a bit decides it.

use super::Id;
use super::keyword::keywords;
use super::permissions::Permissions;
use super::user::Principal;
use super::writer::Writer;

keywords!(AceType, "ace_type", { Allow = "allow", Deny = "deny" });
keywords!(DefaultAccess, "default_access", { Tenant = "tenant", Restricted = "restricted" });
keywords!(PrincipalType, "principal_type", {
    User = "user",
    Group = "group",
    Unit = "unit",
    Tenant = "tenant",
    Email = "email",
    Subject = "subject",
    Alias = "alias",
    Domain = "domain",
    AccessGroup = "access_group",
});

impl PrincipalType {
    /// Whether a principal of this type needs no creating: it matches whoever has it, now or later.
    pub fn is_implicit(self) -> bool {
        !matches!(self, Self::User | Self::Group | Self::Unit | Self::Tenant)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub principal: Id,
    pub ace_type: AceType,
    pub permissions: Permissions,
    pub inheritable: bool,
    pub writer: Writer,
}

/// The line that decided a bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reason {
    Admin,
    Owner,
    Entry {
        resource: Id,
        principal: Id,
    },
    OwnerAbove {
        resource: Id,
    },
    Default {
        resource: Id,
        access: DefaultAccess,
    },
    /// The document is also in this collection, where the bit is granted.
    Linked {
        collection: Id,
    },
    #[default]
    Silence,
}

/// What a decision keeps of its reasons. An explanation keeps [`Reasons`]. A check keeps `()`, and so is far smaller.
pub trait ReasonSink: Copy + Default {
    fn note(&mut self, _bits: Permissions, _line: Reason) {}

    fn take_from(&mut self, _bits: Permissions, _other: &Self) {}
}

impl ReasonSink for () {}

/// The line that decided each bit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reasons([Reason; 8]);

impl ReasonSink for Reasons {
    fn note(&mut self, bits: Permissions, line: Reason) {
        self.take_from(bits, &Self([line; 8]));
    }

    fn take_from(&mut self, bits: Permissions, other: &Self) {
        for (position, (slot, line)) in self.0.iter_mut().zip(other.0).enumerate() {
            if bits.bits() >> position & 1 == 1 {
                *slot = line;
            }
        }
    }
}

/// What the lines read so far say of each bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rulings<R> {
    decided: Permissions,
    allowed: Permissions,
    reasons: R,
}

impl Rulings<Reasons> {
    pub fn line(&self, verb: Permissions) -> Reason {
        self.reasons.0.get(verb.bits().trailing_zeros() as usize).copied().unwrap_or_default()
    }
}

impl<R: ReasonSink> Rulings<R> {
    pub fn allowed(&self) -> Permissions {
        self.allowed
    }

    /// Reads one more line. It rules on those of `bits` that are still open.
    pub fn rule(&mut self, bits: Permissions, ace_type: AceType, line: Reason) {
        let open = bits - self.decided;
        self.decided |= open;
        if ace_type == AceType::Allow {
            self.allowed |= open;
        }
        self.reasons.note(open, line);
    }

    /// Reads the entries of one resource: its denies, then its allows.
    pub fn read<'a>(
        &mut self,
        who: &Principal,
        resource: Id,
        in_integration: bool,
        entries: impl Iterator<Item = &'a Entry> + Clone,
    ) {
        for ace_type in [AceType::Deny, AceType::Allow] {
            for entry in entries
                .clone()
                .filter(|e| e.ace_type == ace_type && who.matches(e.principal, ace_type, in_integration))
            {
                self.rule(
                    entry.permissions,
                    ace_type,
                    Reason::Entry { resource, principal: entry.principal },
                );
            }
        }
    }

    pub fn denied(&self) -> Permissions {
        self.decided - self.allowed
    }

    /// Allows `bits`, whatever was ruled.
    pub fn overrule(&mut self, bits: Permissions, reason: Reason) {
        self.reasons.note(bits - self.allowed, reason);
        self.allowed |= bits;
    }

    /// Leaves the open bits to what was ruled further up.
    pub fn defer_to(&mut self, above: &Self) {
        self.reasons.take_from(Permissions::all() - self.decided, &above.reasons);
        self.allowed |= above.allowed - self.decided;
        self.decided |= above.decided;
    }
}
