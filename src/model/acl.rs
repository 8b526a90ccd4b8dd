//! Allow and deny entries. The first line that speaks of a bit decides it.

use super::Id;
use super::keyword::keywords;
use super::permissions::Permissions;
use super::user::Standing;

keywords!(AceType, "ace_type", { Allow = "allow", Deny = "deny" });
keywords!(DefaultAccess, "default_access", { Tenant = "tenant", Restricted = "restricted" });
keywords!(PrincipalType, "principal_type", { User = "user", Group = "group", Unit = "unit", Tenant = "tenant" });

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub principal: Id,
    pub ace_type: AceType,
    pub permissions: Permissions,
    pub inheritable: bool,
}

/// The line that decided a bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Line {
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
    #[default]
    Silence,
}

/// What the lines read so far say of each bit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rulings {
    decided: Permissions,
    allowed: Permissions,
    lines: [Line; 8],
}

impl Rulings {
    pub fn allowed(&self) -> Permissions {
        self.allowed
    }

    pub fn line(&self, verb: Permissions) -> Line {
        self.lines.get(verb.bits().trailing_zeros() as usize).copied().unwrap_or_default()
    }

    /// Reads one more line. It rules on those of `bits` that are still open.
    pub fn rule(&mut self, bits: Permissions, ace_type: AceType, line: Line) {
        let open = bits - self.decided;
        self.decided |= open;
        if ace_type == AceType::Allow {
            self.allowed |= open;
        }
        for (position, slot) in self.lines.iter_mut().enumerate() {
            if open.bits() >> position & 1 == 1 {
                *slot = line;
            }
        }
    }

    /// Reads the entries of one resource: its denies, then its allows.
    pub fn read<'a>(
        &mut self,
        who: &Standing,
        resource: Id,
        entries: impl Iterator<Item = &'a Entry> + Clone,
    ) {
        for ace_type in [AceType::Deny, AceType::Allow] {
            for entry in entries.clone().filter(|e| e.ace_type == ace_type && who.answers_to(e.principal)) {
                self.rule(entry.permissions, ace_type, Line::Entry { resource, principal: entry.principal });
            }
        }
    }

    /// Leaves the open bits to what was ruled further up.
    pub fn defer_to(&mut self, above: &Self) {
        for (position, (slot, line)) in self.lines.iter_mut().zip(above.lines).enumerate() {
            if self.decided.bits() >> position & 1 == 0 {
                *slot = line;
            }
        }
        self.allowed |= above.allowed - self.decided;
        self.decided |= above.decided;
    }
}
