//! What sql/directory/issuers.sql and the keys need to know of tokens.

use pgrx::prelude::*;

use crate::catalog::view::View;
use crate::token::keys;
use crate::{error, identity};

/// The usable keys of a JWKS, as the catalog stores them.
#[pg_extern(sql = false)]
fn read_jwks(jwks: &str) -> Vec<String> {
    let keys = keys::read(jwks).unwrap_or_else(|malformed| {
        error::malformed_json("JWKS", &malformed, "Pass the JSON that the provider serves at its jwks_uri.")
    });
    keys.iter().filter_map(|key| serde_json::to_string(key).ok()).collect()
}

/// The token by which the current identity came in, if it did.
#[pg_extern(sql = false)]
fn current_token()
-> TableIterator<'static, (name!(issuer, i64), name!(expires, i64), name!(has_groups, bool))> {
    let token = identity::current(&View::current()).and_then(|identity| identity.request.token.clone());
    TableIterator::new(token.map(|token| (token.issuer, token.expires, token.has_groups())))
}
