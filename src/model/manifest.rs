//! The JSON that `cc_apply` and `cc_set_acl` accept, checked as far as it can be without a catalog.

use std::collections::BTreeMap;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::acl::{AceType, DefaultAccess, PrincipalType};
use super::clearance::Sensitivity;
use super::features::Level;
use super::json::{Name, Object, Text, Word};
use super::keyword::quoted;
use super::permissions::Permissions;
use super::roles::{Capabilities, Role};

/// The longest document, in bytes.
pub const MAX_BYTES: usize = 256 << 20;

pub type Section<T> = Option<Vec<Object<T>>>;

/// A field that may be left out (keep it as it is), be null (clear it), or have a value.
pub type Patch<T> = Option<Option<T>>;

fn patch<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Patch<T>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    #[serde(rename = "version")]
    _version: Option<Version>,
    pub tenant: Option<Name>,
    pub within: Option<Name>,
    pub allow_uncovered: Option<bool>,
    pub tenants: Section<Tenant>,
    pub kinds: Section<Kind>,
    pub compartments: Section<Compartment>,
    pub users: Section<User>,
    pub groups: Section<Group>,
    pub units: Section<Unit>,
    pub scopes: Section<Scope>,
    pub roles: Section<CustomRole>,
    pub collections: Section<Collection>,
    pub documents: Section<Document>,
    pub external_users: Section<ExternalUser>,
    pub dropped: Section<Dropped>,
}

#[derive(Deserialize)]
#[serde(try_from = "u32")]
pub struct Version;

impl TryFrom<u32> for Version {
    type Error = &'static str;

    fn try_from(version: u32) -> Result<Self, Self::Error> {
        if version == 1 { Ok(Self) } else { Err("this release reads version 1") }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    pub id: Name,
    #[serde(default, deserialize_with = "patch")]
    pub partner: Patch<Name>,
    pub features: Option<Features>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Kind {
    pub id: Name,
    pub create_needs: Option<Name>,
    pub publish_needs: Option<Name>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Compartment {
    pub id: Name,
    pub tenant: Option<Name>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub id: Name,
    pub tenant: Option<Name>,
    pub role: Option<Word<Role>>,
    #[serde(default, deserialize_with = "patch")]
    pub email: Patch<Name>,
    #[serde(default, deserialize_with = "patch")]
    pub subject: Patch<Name>,
    pub enabled: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub id: Name,
    pub tenant: Option<Name>,
    pub members: Option<Vec<Reference>>,
    pub features: Option<Features>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Unit {
    pub id: Name,
    pub tenant: Option<Name>,
    #[serde(default, deserialize_with = "patch")]
    pub parent: Patch<Name>,
    pub members: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    pub id: Name,
    pub tenant: Option<Name>,
    pub compartments: Vec<Name>,
    pub max_sensitivity: Word<Sensitivity>,
    pub members: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CustomRole {
    pub id: Name,
    pub tenant: Option<Name>,
    pub capabilities: Vec<Word<Capabilities>>,
    pub members: Option<Vec<Reference>>,
}

/// Declares a resource: the fields that collections and documents share, and its own.
macro_rules! resource {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            pub id: Name,
            pub tenant: Option<Name>,
            #[serde(default, deserialize_with = "patch")]
            pub owner: Patch<Name>,
            pub compartment: Option<Name>,
            pub sensitivity: Option<Word<Sensitivity>>,
            pub access_groups: Option<Vec<Name>>,
            pub inherit_from_parent: Option<bool>,
            pub acl: Section<Ace>,
            $($own)*
        }
    };
}

resource!(Collection {
    #[serde(default, deserialize_with = "patch")]
    pub parent: Patch<Name>,
    #[serde(default, deserialize_with = "patch")]
    pub default_access: Patch<Word<DefaultAccess>>,
});

resource!(Document { pub collection: Name });

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ace {
    pub principal_type: Word<PrincipalType>,
    pub principal_id: Option<Name>,
    pub ace_type: Word<AceType>,
    pub permissions: Mask,
    pub inherit_to_children: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExternalUser {
    pub id: Name,
    pub tenant: Option<Name>,
    pub integration: Name,
    pub groups: Vec<Name>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dropped {
    pub reference: Reference,
    pub tenant: Option<Name>,
}

/// `kind:id`, split at the first colon.
pub struct Reference {
    pub kind: String,
    pub name: Name,
}

impl<'de> Deserialize<'de> for Reference {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text(text) = Text::deserialize(deserializer)?;
        let (kind, name) = text
            .split_once(':')
            .ok_or_else(|| D::Error::custom("expected a reference such as \"user:ana\""))?;
        Ok(Self { kind: kind.trim().to_ascii_lowercase(), name: Name::checked(name)? })
    }
}

/// Permissions as a number, as text, or as an array of verbs.
pub struct Mask {
    pub on_collection: Permissions,
    pub on_document: Permissions,
}

impl<'de> Deserialize<'de> for Mask {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::Array(parts) => parts.iter().map(plain).collect::<Vec<_>>().join(","),
            value => plain(&value),
        };
        let read = |on_document| Permissions::read(&text, on_document).map_err(D::Error::custom);
        Ok(Self { on_collection: read(false)?, on_document: read(true)? })
    }
}

/// Feature keys, each with a level as a name, a number or a boolean.
pub struct Features(pub BTreeMap<Box<str>, Level>);

impl<'de> Deserialize<'de> for Features {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'de> Visitor<'de> for Features {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object of feature keys and levels")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, AnyLevel(level))) = map.next_entry::<String, _>()? {
            if self.0.insert(Name::checked::<A::Error>(&key)?.0, level).is_some() {
                return Err(A::Error::custom(format_args!("duplicate key {}", quoted(&key))));
            }
        }
        Ok(self)
    }
}

struct AnyLevel(Level);

impl<'de> Deserialize<'de> for AnyLevel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Level::read(&plain(&Value::deserialize(deserializer)?)).map(Self).map_err(D::Error::custom)
    }
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
