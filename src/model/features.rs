//! Feature levels, and the kinds of shared row that depend on them.

use super::keyword::{Invalid, Keyword, keywords};

keywords!(Level, "level", { None = "none", Access = "access", Read = "read", Write = "write" });

impl Level {
    /// Reads a level's name, its number, `true` or `false`.
    pub fn read(text: &str) -> Result<Self, Invalid> {
        match text.trim().to_ascii_lowercase().as_str() {
            "0" | "false" => Ok(Self::None),
            "1" => Ok(Self::Access),
            "2" => Ok(Self::Read),
            "3" | "true" => Ok(Self::Write),
            _ => Self::parse(text),
        }
    }

    /// A user's level, from those that their groups set and their tenant's default.
    pub fn resolve(is_admin: bool, of_groups: impl Iterator<Item = Self>, default: Option<Self>) -> Self {
        if is_admin { Self::Write } else { of_groups.max().or(default).unwrap_or(Self::None) }
    }
}

/// Who may do something.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Requirement {
    Anyone,
    Admins,
    Feature(String),
}

impl Requirement {
    pub fn read(text: &str) -> Self {
        match text {
            "anyone" => Self::Anyone,
            "admins" => Self::Admins,
            key => Self::Feature(key.to_owned()),
        }
    }

    pub fn is_met(&self, is_admin: bool, level_of: impl FnOnce(&str) -> Level) -> bool {
        match self {
            Self::Anyone => true,
            Self::Admins => is_admin,
            Self::Feature(key) => level_of(key) == Level::Write,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Kind {
    pub create: Requirement,
    pub publish: Requirement,
    /// Whether admins alone update and delete.
    pub admins_edit: bool,
}

/// Each built-in kind, with what it needs to create a row and to make one public.
pub const BUILT_IN_KINDS: &[(&str, &str, &str)] = &[
    ("agents", "workspace.agents", "sharing.public_agents"),
    ("knowledge", "workspace.knowledge", "sharing.public_knowledge"),
    ("prompts", "workspace.prompts", "sharing.public_prompts"),
    ("tools", "workspace.tools", "sharing.public_tools"),
    ("databases", "workspace.databases", "sharing.public_databases"),
    ("glossaries", "workspace.glossaries", "sharing.public_glossaries"),
    ("guardrails", "workspace.guardrails", "anyone"),
    ("agent_flows", "workspace.agent_flows", "admins"),
    ("schedules", "features.scheduled_tasks", "anyone"),
    ("projects", "anyone", "anyone"),
    ("channels", "admins", "admins"),
];

impl Kind {
    /// The rules of a table with no kind.
    pub const OPEN: Self =
        Self { create: Requirement::Anyone, publish: Requirement::Anyone, admins_edit: false };

    /// The rules of a table whose kind is not defined.
    pub const CLOSED: Self =
        Self { create: Requirement::Admins, publish: Requirement::Admins, admins_edit: true };

    pub fn new(create: &str, publish: &str) -> Self {
        Self { create: Requirement::read(create), publish: Requirement::read(publish), admins_edit: false }
    }

    pub fn built_in(name: &str) -> Option<Self> {
        let (_, create, publish) = BUILT_IN_KINDS.iter().find(|(kind, ..)| *kind == name)?;
        Some(Self { admins_edit: name == "channels", ..Self::new(create, publish) })
    }
}
