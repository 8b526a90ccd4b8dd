//! Setting the identity. `cc_act_as` is native from end to end, as it starts every transaction.

use pgrx::prelude::*;

use crate::catalog::key::Key;
use crate::catalog::reader::Request;
use crate::catalog::view::View;
use crate::identity::{self, caller, powers};
use crate::model::id;
use crate::model::request::MAX_ACCESS_GROUPS;
use crate::model::row::Named;
use crate::pg::{self, role};
use crate::{enforce, error};

/// What release 0.1.0 declares as `cc_act_as`, which is called only until its database is updated.
#[pg_extern(sql = false)]
fn act_as() {
    pg::extension::require_current();
}

#[pg_extern(sql = false)]
fn act_as_user(
    user_id: Option<&str>,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
    tenant: Option<&str>,
) {
    let (caller, view) = (role::current(), View::current());
    let name = user_id.unwrap_or_else(|| error::null_argument("user_id"));
    identity::require_unmapped(&view);
    if !role::is_member(caller, c"cc_service") {
        error::not_a_service(&role::name(caller));
    }
    view.require_whole();
    let user = view.directory.user_id(checked("user_id", name).as_bytes());
    let user = user.unwrap_or_else(|| {
        if identity::is_sealed() { error::second_identity() } else { error::unknown("user", name) }
    });
    let tenant = tenant.map(|name| {
        view.directory
            .tenant_id(checked("tenant", name).as_bytes())
            .unwrap_or_else(|| error::unknown("tenant", name))
    });
    begin(request(
        &view,
        Request { user, tenant, ..Request::default() },
        access_groups,
        integration,
        external_user,
    ));
}

/// The last step of `cc_login`, which has checked the key.
#[pg_extern(sql = false)]
fn seal(
    user: i64,
    key: i64,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
    is_read_only: bool,
) {
    let view = View::current();
    identity::require_unmapped(&view);
    powers::refuse(is_read_only);
    begin(request(
        &view,
        Request { user, key: Some(key), ..Request::default() },
        access_groups,
        integration,
        external_user,
    ));
}

#[pg_extern(sql = false)]
fn login_token(token: Option<&str>) {
    let view = View::current();
    identity::require_unmapped(&view);
    view.require_whole();
    let token = view.directory.tokens.verify(&view.directory, token.unwrap_or_default());
    let token = token.unwrap_or_else(|refusal| error::bad_token(refusal));
    powers::refuse(false);
    begin(Request { user: token.user, token: Some(token), ..Request::default() });
}

/// Says that the reader has no user, and so gets no rows, whatever the role.
#[pg_extern(sql = false)]
fn act_as_nobody() {
    enforce::before_identity();
    identity::clear();
    identity::set_anonymous(true);
    warn_if_it_ends_at_once();
}

#[pg_extern(sql = false)]
fn clear_identity() {
    identity::clear();
}

pub fn checked<'a>(noun: &str, text: &'a str) -> &'a str {
    id::check(text).map_or_else(|bad| error::bad_id(noun, bad), |()| text)
}

/// The access groups of a request, checked and in order.
pub fn brought(access_groups: Vec<Option<String>>) -> Vec<String> {
    if access_groups.len() > MAX_ACCESS_GROUPS {
        error::past_limit(
            format!("a request can bring at most {MAX_ACCESS_GROUPS} access groups"),
            "Bring only the groups that content is tagged with.",
        );
    }
    let group = |group: Option<String>| {
        checked("an access group", &group.unwrap_or_else(|| error::null_argument("access_groups[]")))
            .to_owned()
    };
    let mut access_groups: Vec<_> = access_groups.into_iter().map(group).collect();
    access_groups.sort_unstable();
    access_groups.dedup();
    access_groups
}

/// Completes a request with what it brings.
fn request(
    view: &View,
    who: Request,
    access_groups: Option<Vec<Option<String>>>,
    integration: Option<&str>,
    external_user: Option<&str>,
) -> Request {
    let access_groups = brought(access_groups.unwrap_or_default());
    if integration.is_some() != external_user.is_some() {
        error::half_an_external_user();
    }
    let external = integration.zip(external_user).map(|(integration, person)| {
        let tenant = view.directory.user(who.user).map(|user| who.tenant.unwrap_or(user.home.id));
        let key = || Key::from_text(checked("integration", integration).as_bytes());
        match tenant.map(|tenant| view.content.collection_named(tenant, key())) {
            Some(Named::Known(rules)) => (rules.resource.id, checked("external_user", person).to_owned()),
            _ => error::unknown("collection", integration),
        }
    });
    Request { access_groups, external, ..who }
}

fn begin(request: Request) {
    enforce::before_identity();
    identity::seal(request);
    warn_if_it_ends_at_once();
}

/// Under autocommit the next statement will fail for want of an identity, and a warning here says why.
fn warn_if_it_ends_at_once() {
    // Inside the user's function or DO block, it lasts for the rest of that.
    if !pg::transaction::is_block() && !caller::is_nested() {
        error::warn_outside_transaction();
    }
}
