//! Setting the identity. `cc_act_as` is native from end to end, as it starts every transaction.

use pgrx::prelude::*;

use crate::catalog::key::Key;
use crate::catalog::reader::Request;
use crate::catalog::view::View;
use crate::error;
use crate::identity::{self, caller};
use crate::model::row::Named;
use crate::model::{Id, MAX_ID_BYTES};
use crate::pg::{self, role};

const MOST_ACCESS_GROUPS: usize = 10_000;

#[pg_extern(sql = false)]
fn act_as(
    user_id: Option<&str>,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
) {
    let (caller, view) = (role::current(), View::current());
    let name = user_id.unwrap_or_else(|| error::null_argument("user_id"));
    identity::require_unmapped(&view);
    if !role::is_member(caller, c"cc_service") {
        error::not_a_service(&role::name(caller));
    }
    let user = view.directory.user_id(checked("user_id", name).as_bytes());
    let user = user.unwrap_or_else(|| {
        if identity::is_sealed() { error::second_identity() } else { error::unknown("user", name) }
    });
    identity::seal(request(&view, user, None, access_groups, integration, external_user));
    warn_if_idle(caller);
}

/// The last step of `cc_login`, which has checked the key.
#[pg_extern(sql = false)]
fn seal(
    user: i64,
    key: i64,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
) {
    let view = View::current();
    identity::require_unmapped(&view);
    identity::seal(request(&view, user, Some(key), access_groups, integration, external_user));
    warn_if_idle(caller::role());
}

fn checked<'a>(noun: &str, id: &'a str) -> &'a str {
    match id.len() {
        0 => error::id_empty(noun),
        1..=MAX_ID_BYTES => id,
        _ => error::id_too_long(noun),
    }
}

fn request(
    view: &View,
    user: Id,
    key: Option<Id>,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
) -> Request {
    let access_groups = access_groups.unwrap_or_default();
    if access_groups.len() > MOST_ACCESS_GROUPS {
        error::past_limit(
            "a request can bring at most 10000 access groups",
            "Bring only the groups that content is tagged with.",
        );
    }
    if integration.is_some() != external_user.is_some() {
        error::half_an_external_user();
    }
    let group = |group: Option<String>| {
        checked("an access group", &group.unwrap_or_else(|| error::null_argument("access_groups[]")))
            .to_owned()
    };
    let mut access_groups: Vec<_> = access_groups.into_iter().map(group).collect();
    access_groups.sort_unstable();
    access_groups.dedup();
    let external = integration.zip(external_user).map(|(integration, person)| {
        let name_index = view.directory.user(user).map(|user| view.content.name_index(user.home.id));
        match name_index.map(|name_index| {
            view.content.named(
                &name_index,
                false,
                Key::from_text(checked("integration", integration).as_bytes()),
            )
        }) {
            Some(Named::Known(class)) => {
                (view.content.rules(class).id, checked("external_user", person).to_owned())
            }
            _ => error::unknown("collection", integration),
        }
    });
    Request { user, key, access_groups, external }
}

/// Warns when the identity can have no effect.
fn warn_if_idle(caller: pg_sys::Oid) {
    // Inside the user's function or DO block, it lasts for the rest of that.
    let is_users =
        |line: &str| !["portal", "cc.seal(", "cc.cc_login("].iter().any(|ours| line.contains(ours));
    let is_nested = || pg::error_context().lines().any(is_users);
    if !pg::transaction::is_block() && !is_nested() {
        error::warn_outside_transaction();
    }
    if role::bypasses_row_security(caller) {
        error::warn_bypasses_row_security(&role::name(caller));
    }
}
