//! Whom a token stands for, under the issuers that one state of the catalog trusts.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::memory::Memo;
use super::records::{self, Issuer};
use crate::model::Id;
use crate::pg::snapshot;
use crate::token::keys::Key;
use crate::token::{MAX_TOKEN_BYTES, Refusal, Token};

/// What a request keeps of a token, which is not enough to make it again.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Verified {
    pub user: Id,
    pub issuer: Id,
    signer: Key,
    starts: i64,
    pub expires: i64,
    /// The ids of groups in the user's tenant.
    pub groups: Vec<String>,
}

#[derive(Default)]
pub struct Tokens {
    issuers: Memo<Id, Option<Rc<Issuer>>>,
    verified: Memo<String, Result<Rc<Verified>, Refusal>>,
}

impl Tokens {
    pub fn issuer(&self, id: Id) -> Option<Rc<Issuer>> {
        self.issuers.get(&id, || records::issuer(id).map(Rc::new))
    }

    /// Whether the key that signed a token is still trusted.
    pub fn trusts(&self, token: &Verified) -> bool {
        self.issuer(token.issuer).is_some_and(|issuer| issuer.keys.contains(&token.signer))
    }

    /// A token's signature is checked once for as long as the directory stays the same, and its times at every call.
    pub fn verify(&self, directory: &Directory, text: &str) -> Result<Rc<Verified>, Refusal> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err("It is longer than 32 kB.");
        }
        let token = self.verified.get(text, || verify(directory, text).map(Rc::new))?;
        match snapshot::statement_start() {
            now if now < token.starts => Err("It is not valid yet."),
            now if now >= token.expires => Err("It has expired."),
            _ => Ok(token),
        }
    }
}

fn verify(directory: &Directory, text: &str) -> Result<Verified, Refusal> {
    let token = Token::read(text)?;
    let mut issuers = token.claims.issuer().map(records::issuers_named).unwrap_or_default();
    issuers.retain(|issuer| token.claims.is_for(&issuer.audience));
    let issuer = match &*issuers {
        [only] => only,
        [] => return Err("Its issuer and audience are not a pair that is trusted."),
        _ => return Err("Its audiences belong to more than one tenant."),
    };
    let signer = token.signer(&issuer.keys)?.clone();
    let (starts, expires) = token.claims.lifetime()?;
    let groups = issuer.groups_claim.as_deref().map_or(Ok(Vec::new()), |claim| token.claims.groups(claim))?;
    let user = user(directory, issuer.tenant, &token.claims.user(&issuer.user_claim)?)?;
    Ok(Verified { user, issuer: issuer.id, signer, starts, expires, groups })
}

/// The one user of a tenant whose id or subject is `name`.
fn user(directory: &Directory, tenant: Id, name: &str) -> Result<Id, Refusal> {
    let by_id = directory.user_id(name.as_bytes()).and_then(|id| directory.user(id));
    let mut ids = records::users_with_subject(tenant, name);
    ids.extend(by_id.filter(|user| user.home.id == tenant && !ids.contains(&user.id)).map(|user| user.id));
    match *ids {
        [only] if directory.user(only).is_some_and(|user| user.enabled && !user.role.crosses_tenants()) => {
            Ok(only)
        }
        [_] => Err("Its user is disabled, or has a role that crosses tenants."),
        [] => Err("No user of the issuer's tenant has the id or the subject that it names."),
        _ => Err("Several users have the id or the subject that it names."),
    }
}
