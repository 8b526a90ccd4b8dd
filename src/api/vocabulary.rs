//! The model's vocabulary, so that SQL never spells it a second time.

use pgrx::prelude::*;

use crate::catalog::directory;
use crate::error::{self, OrRaise};
use crate::model::acl::{AceType, DefaultAccess};
use crate::model::clearance::Sensitivity;
use crate::model::features::{BUILT_IN_KINDS, Level};
use crate::model::keyword::Keyword;
use crate::model::nesting;
use crate::model::permissions::Permissions;
use crate::model::roles::{Capabilities, Role};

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

#[pg_extern(sql = false)]
fn capability_mask(names: Vec<Option<String>>) -> i32 {
    let parse = |name: Option<String>| {
        Capabilities::parse(&name.unwrap_or_else(|| error::null_argument("capabilities[]"))).or_raise()
    };
    names.into_iter().map(parse).collect::<Capabilities>().bits().into()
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

/// The deepest node of a graph and its depth, or a node on a cycle and NULL.
#[pg_extern(sql = false)]
fn deepest(
    children: Vec<i64>,
    parents: Vec<i64>,
) -> TableIterator<'static, (name!(node, i64), name!(depth, Option<i32>))> {
    TableIterator::new(nesting::deepest(children.into_iter().zip(parents)))
}

#[pg_extern(sql = false)]
fn fold_case(text: &str) -> String {
    directory::fold_case(text)
}
