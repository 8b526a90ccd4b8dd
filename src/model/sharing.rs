//! Sharing JSON: the `access_control` value on a row.

use serde::Deserialize;

use super::acl::PrincipalType;
use super::json::{self, Malformed, Object, Text};
use crate::pg::may_stop;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Audience {
    user_ids: Option<Vec<Text>>,
    group_ids: Option<Vec<Text>>,
    org_unit_ids: Option<Vec<Text>>,
    tenant: Option<bool>,
}

impl Audience {
    fn named(&self) -> impl Iterator<Item = (PrincipalType, &str)> {
        [
            (PrincipalType::User, &self.user_ids),
            (PrincipalType::Group, &self.group_ids),
            (PrincipalType::Unit, &self.org_unit_ids),
        ]
        .into_iter()
        .flat_map(|(kind, names)| names.iter().flatten().map(move |name| (kind, &*name.0)))
        .inspect(|_| may_stop())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SharingJson {
    read: Option<Object<Audience>>,
    write: Option<Object<Audience>>,
}

/// The default is `{}`: private.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    read: Audience,
    write: Audience,
}

/// What a sharing value gives to someone who is neither the row's owner nor an admin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Share {
    Nothing,
    Read,
    Write,
}

impl Sharing {
    /// Reads a value. NULL, in SQL or in JSON, is public.
    pub fn read(text: Option<&str>) -> Result<Self, Malformed> {
        let Some(Object(written)) =
            text.map(json::read::<Option<Object<SharingJson>>>).transpose()?.flatten()
        else {
            return Ok(Self {
                read: Audience { tenant: Some(true), ..Audience::default() },
                ..Self::default()
            });
        };
        let sharing =
            Self { read: written.read.unwrap_or_default().0, write: written.write.unwrap_or_default().0 };
        if sharing.write.tenant == Some(true) {
            let problem = "only \"read\" can be opened to the whole tenant".to_owned();
            return Err(Malformed { path: "$.write.tenant".to_owned(), problem });
        }
        Ok(sharing)
    }

    pub fn is_public(&self) -> bool {
        self.read.tenant == Some(true)
    }

    /// Everyone named, as a reader or as a writer.
    pub fn named(&self) -> impl Iterator<Item = (PrincipalType, &str)> {
        self.read.named().chain(self.write.named())
    }

    pub fn share(&self, is_member: bool, answers_to: impl Fn(PrincipalType, &str) -> bool) -> Share {
        let names_them = |audience: &Audience| audience.named().any(|(kind, name)| answers_to(kind, name));
        if names_them(&self.write) {
            Share::Write
        } else if (self.is_public() && is_member) || names_them(&self.read) {
            Share::Read
        } else {
            Share::Nothing
        }
    }
}
