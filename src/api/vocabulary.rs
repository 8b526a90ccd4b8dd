//! The model's vocabulary, so that SQL never spells it a second time.

use pgrx::prelude::*;

use super::act_as;
use crate::error::{self, OrRaise};
use crate::model::acl::{AceType, DefaultAccess, PrincipalType};
use crate::model::check_spec::Fact;
use crate::model::clearance::Sensitivity;
use crate::model::features::{BUILT_IN_KINDS, Level};
use crate::model::keyword::{self, Keyword};
use crate::model::permissions::Permissions;
use crate::model::roles::{Capabilities, Role};
use crate::model::{MAX_DEPTH, alias, nesting};

/// The stored spelling of a keyword.
#[pg_extern(sql = false)]
fn keyword(noun: &str, text: &str) -> &'static str {
    match noun {
        Role::NOUN => Role::parse(text).or_raise().word(),
        Sensitivity::NOUN => Sensitivity::parse(text).or_raise().word(),
        AceType::NOUN => AceType::parse(text).or_raise().word(),
        DefaultAccess::NOUN => DefaultAccess::parse(text).or_raise().word(),
        Level::NOUN => Level::read(text).or_raise().word(),
        _ => error::internal("unknown kind of keyword"),
    }
}

#[pg_extern(sql = false)]
fn sensitivity_rank(sensitivity: &str) -> i32 {
    Sensitivity::parse(sensitivity).or_raise() as i32
}

#[pg_extern(sql = false)]
fn mask(permissions: &str, on_document: bool) -> i32 {
    Permissions::read(permissions, on_document).or_raise().bits().into()
}

#[pg_extern(sql = false)]
fn permission_names(mask: Option<i32>) -> Vec<&'static str> {
    let mask = mask.unwrap_or_else(|| error::null_argument("mask"));
    let bits = u8::try_from(mask).map_err(|_| Permissions::invalid(&mask.to_string())).or_raise();
    Permissions::from_bits_retain(bits).iter().map(Permissions::word).collect()
}

pub fn capabilities(names: Vec<Option<String>>) -> Capabilities {
    let parse = |name: Option<String>| {
        Capabilities::parse(&name.unwrap_or_else(|| error::null_argument("capabilities[]"))).or_raise()
    };
    names.into_iter().map(parse).collect()
}

#[pg_extern(sql = false)]
fn capability_mask(names: Vec<Option<String>>) -> i32 {
    capabilities(names).bits().into()
}

#[pg_extern(sql = false)]
fn capability_names(mask: i32) -> Vec<&'static str> {
    Capabilities::from_bits_truncate(mask as u8).iter().map(Capabilities::word).collect()
}

#[pg_extern(sql = false)]
fn builtin_roles() -> TableIterator<'static, (name!(role, &'static str), name!(capabilities, i32))> {
    TableIterator::new(
        Role::WORDS.iter().map(|(word, role)| (*word, role.usual_capabilities().bits().into())),
    )
}

#[pg_extern(sql = false)]
fn builtin_kinds() -> TableIterator<
    'static,
    (name!(name, &'static str), name!(create_needs, &'static str), name!(publish_needs, &'static str)),
> {
    TableIterator::new(BUILT_IN_KINDS.iter().copied())
}

#[pg_extern(sql = false)]
fn sensitivities() -> Vec<&'static str> {
    Sensitivity::WORDS.iter().map(|(word, _)| *word).collect()
}

/// In the order in which a check takes them.
#[pg_extern(sql = false)]
fn fact_names() -> Vec<&'static str> {
    Fact::WORDS.iter().map(|(word, _)| *word).collect()
}

#[pg_extern(sql = false)]
fn default_role() -> &'static str {
    Role::DEFAULT.word()
}

#[pg_extern(sql = false)]
fn skips_acls(role: &str) -> bool {
    Role::parse(role).or_raise().skips_acls()
}

#[pg_extern(sql = false)]
fn crosses_tenants(role: &str) -> bool {
    Role::parse(role).or_raise().crosses_tenants()
}

#[pg_extern(sql = false)]
fn is_implicit(kind: &str) -> bool {
    PrincipalType::exact(kind.as_bytes()).is_some_and(PrincipalType::is_implicit)
}

#[pg_extern(sql = false)]
fn normalise(kind: &str, name: &str) -> String {
    PrincipalType::exact(kind.as_bytes()).map_or_else(|| name.to_owned(), |kind| alias::normalise(kind, name))
}

#[pg_extern(sql = false)]
fn valid_id(noun: &str, id: &str) -> String {
    act_as::checked(noun, id).to_owned()
}

#[pg_extern(sql = false)]
fn max_depth() -> i32 {
    MAX_DEPTH as i32
}

#[pg_extern(sql = false)]
fn quoted(value: &str) -> String {
    keyword::quoted(value)
}

#[pg_extern(sql = false)]
fn unknown_text(
    kind: &str,
    name: &str,
) -> TableIterator<'static, (name!(message, String), name!(hint, &'static str))> {
    TableIterator::once(error::unknown_text(kind, name))
}

#[pg_extern(sql = false)]
fn half_a_label_text() -> TableIterator<'static, (name!(message, String), name!(hint, &'static str))> {
    TableIterator::once(error::half_a_label_text())
}

/// Where each node lies in a graph of children and parents.
#[pg_extern(sql = false)]
fn nesting(
    children: Vec<i64>,
    parents: Vec<i64>,
) -> TableIterator<
    'static,
    (name!(node, i64), name!(cycle, Option<i64>), name!(depth, i32), name!(height, i32)),
> {
    let places = nesting::places(children.into_iter().zip(parents));
    TableIterator::new(places.into_iter().map(|(node, place)| (node, place.cycle, place.depth, place.height)))
}
