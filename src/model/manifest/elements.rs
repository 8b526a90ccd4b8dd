//! The elements of a manifest. Each is read as people write it, and written as the row that sql/write/ takes.

use serde::{Deserialize, Serialize};

use super::feed::Feed;
use super::names::{Attributes, NameChange};
use super::values::{Features, Mask, Member, Reference, Timestamp, Writer, Writers};
use crate::model::acl::{AceType, DefaultAccess, PrincipalType};
use crate::model::clearance::Sensitivity;
use crate::model::json::{Name, Object, Text, Word};
use crate::model::keyword::Keyword;
use crate::model::roles::{Capabilities, Role};

/// A directory entry that an element names: its kind and its id.
pub type Mention<'a> = (&'a str, &'a Name);

pub trait Element: Serialize {
    fn id(&self) -> &Name;
    fn tenant(&self) -> Option<&Name>;
    /// The fields that were given as null, which clears them. Any other null is as if left out.
    fn cleared(&self) -> Vec<&'static str>;
}

pub trait Mentions {
    fn mentions(&self) -> Vec<Mention<'_>> {
        Vec::new()
    }
}

fn given<'de, T: Deserialize<'de>, D: serde::Deserializer<'de>>(value: D) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

/// Declares an element with an `id`, an optional `tenant`, and these fields.
macro_rules! element {
    ($name:ident {
        required { $($(#[$renamed:meta])* $required:ident: $required_type:ty),* }
        optional { $($optional:ident: $optional_type:ty),* }
        clearable { $($clearable:ident: $clearable_type:ty),* }
    }) => {
        #[derive(Deserialize, Serialize)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            id: Name,
            #[serde(skip_serializing)]
            tenant: Option<Name>,
            $($(#[$renamed])* $required: $required_type,)*
            $(#[serde(skip_serializing_if = "Option::is_none")] $optional: Option<$optional_type>,)*
            $(
                #[serde(default, deserialize_with = "given", skip_serializing_if = "Option::is_none")]
                $clearable: Option<Option<$clearable_type>>,
            )*
        }

        impl Element for $name {
            fn id(&self) -> &Name {
                &self.id
            }

            fn tenant(&self) -> Option<&Name> {
                self.tenant.as_ref()
            }

            fn cleared(&self) -> Vec<&'static str> {
                let fields: &[(&str, bool)] = &[$((stringify!($clearable), matches!(self.$clearable, Some(None)))),*];
                fields.iter().filter(|(_, is_null)| *is_null).map(|(field, _)| *field).collect()
            }
        }
    };
}

/// Declares an element that has members.
macro_rules! container {
    ($name:ident { required { $($required:tt)* } optional { $($optional:tt)* } clearable { $($clearable:tt)* } }) => {
        element!($name {
            required { $($required)* }
            optional { members: Vec<Member>, add_members: Vec<Member>, remove_members: Vec<Member>, partial: bool, writers: Writers $($optional)* }
            clearable { display_name: Text, description: Text $($clearable)* }
        });

        impl $name {
            fn member_mentions(&self) -> impl Iterator<Item = Mention<'_>> {
                self.members.iter().chain(&self.add_members).flatten().filter_map(|member| member.reference.mention())
            }
        }
    };
}

/// Declares a collection or a document.
macro_rules! resource {
    ($name:ident { required { $($required:tt)* } optional { $($optional:tt)* } clearable { $($clearable:tt)* } }) => {
        element!($name {
            required { $($required)* }
            optional {
                uid: Name, sensitivity: Word<Sensitivity>, access_groups: Vec<Name>, inherit_from_parent: bool,
                acl: Vec<Object<Entry>>, feed: Object<Feed>,
                also_restricted_to: Vec<Vec<Reference>>, writers: Writers $($optional)*
            }
            clearable {
                display_name: Text, description: Text, owner: Name, compartment: Name, restricted_to: Vec<Reference>
                $($clearable)*
            }
        });

        impl Mentions for $name {
            fn mentions(&self) -> Vec<Mention<'_>> {
                let entries = self.acl.iter().flatten().filter_map(|Object(entry)| {
                    Some((entry.principal_type.0.word(), entry.principal_id.as_ref()?))
                });
                let admitted = self.restricted_to.iter().flatten().flatten().filter_map(Reference::mention);
                let owner = self.owner.iter().flatten().map(|owner| ("user", owner));
                let compartment = self.compartment.iter().flatten().map(|name| ("compartment", name));
                entries.chain(admitted).chain(owner).chain(compartment).collect()
            }
        }
    };
}

element!(Tenant { required {} optional { features: Features } clearable { partner: Name } });
element!(Kind { required {} optional { create_needs: Name, publish_needs: Name } clearable {} });
element!(Source { required {} optional { as_of: Timestamp, stale_after: Name, lapses_at: Timestamp } clearable {} });
element!(Compartment { required {} optional { writers: Writers } clearable { display_name: Text, description: Text } });
element!(User {
    required {}
    optional {
        uid: Name, role: Word<Role>, enabled: bool, guest: bool, aliases: Vec<Reference>, reused: bool,
        local_names: Vec<Reference>, former_names: Vec<Reference>, partial: bool, writers: Writers,
        attributes: Attributes, name_changes: Vec<Object<NameChange>>
    }
    clearable { display_name: Text, description: Text, email: Name, subject: Name }
});
element!(Admission { required {} optional { role: Word<Role>, guest: bool } clearable {} });
element!(ExternalUser {
    required { #[serde(rename(serialize = "parent"))] integration: Name, groups: Vec<Name> }
    optional {}
    clearable {}
});

container!(Group {
    required {}
    optional {
        , uid: Name, reused: bool, features: Features, incomplete: bool, attributes: Attributes,
        name_changes: Vec<Object<NameChange>>, untyped_members: bool
    }
    clearable {}
});
container!(Unit { required {} optional { , uid: Name, reused: bool } clearable { , parent: Name } });
container!(Scope {
    required { compartments: Vec<Name>, max_sensitivity: Word<Sensitivity> } optional {} clearable {}
});
container!(CustomRole { required { capabilities: Vec<Word<Capabilities>> } optional {} clearable {} });

resource!(Collection {
    required {} optional { , filled: bool, partial: bool } clearable { , parent: Name, default_access: Word<DefaultAccess> }
});
resource!(Document {
    required { #[serde(rename(serialize = "parent"))] collection: Name }
    optional { , also_in: Vec<Name> }
    clearable {}
});

impl Mentions for Tenant {}
impl Mentions for Kind {}
impl Mentions for Source {}
impl Mentions for Compartment {}
impl Mentions for User {}
impl Mentions for Admission {}
impl Mentions for ExternalUser {}

impl Mentions for Group {
    fn mentions(&self) -> Vec<Mention<'_>> {
        self.member_mentions().collect()
    }
}

impl Mentions for Unit {
    fn mentions(&self) -> Vec<Mention<'_>> {
        self.member_mentions().chain(self.parent.iter().flatten().map(|parent| ("unit", parent))).collect()
    }
}

impl Mentions for Scope {
    fn mentions(&self) -> Vec<Mention<'_>> {
        self.member_mentions().chain(self.compartments.iter().map(|name| ("compartment", name))).collect()
    }
}

impl Mentions for CustomRole {
    fn mentions(&self) -> Vec<Mention<'_>> {
        self.member_mentions().collect()
    }
}

/// One entry of an ACL. It becomes a `cc.entry_row`.
///
/// `Listed` reads the further columns that `cc_acl` gives, whose values do not matter.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, bound(serialize = ""))]
pub struct Entry<Listed = NotListed> {
    principal_type: Word<PrincipalType>,
    principal_id: Option<Name>,
    ace_type: Word<AceType>,
    permissions: Mask,
    inherit_to_children: Option<bool>,
    #[serde(default, deserialize_with = "Timestamp::end")]
    expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    inherited: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer: Option<Writer>,
    #[serde(rename = "writers", skip_serializing)]
    _writers: Option<Listed>,
    #[serde(rename = "permission_names", skip_serializing)]
    _permission_names: Option<Listed>,
    #[serde(
        rename(serialize = "is_inherited"),
        skip_serializing_if = "Option::is_none",
        serialize_with = "is_given"
    )]
    inherited_from: Option<Listed>,
}

/// Refuses those columns.
pub enum NotListed {}

impl<'de> Deserialize<'de> for NotListed {
    fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(serde::de::Error::custom("only cc_set_acl takes this field"))
    }
}

fn is_given<T, S: serde::Serializer>(value: &Option<T>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bool(value.is_some())
}

/// An element of `dropped` or of `removed`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gone {
    pub reference: Reference,
    pub tenant: Option<Name>,
    /// It was pruned under a limit, which an export cannot list.
    pub barred: Option<bool>,
}

/// What a converter has to report.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Note {
    path: Option<String>,
    reason: String,
    resource_type: Option<String>,
    resource_id: Option<String>,
}
