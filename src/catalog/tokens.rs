//! Whom a token stands for, under the issuers that one state of the catalog trusts.

pub mod groups;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::memory::{Memo, Part};
use super::records::{self, Issuer};
use crate::model::writer::Writer;
use crate::model::{Id, id};
use crate::pg::snapshot;
use crate::token::keys::Key;
use crate::token::{self, MAX_TOKEN_BYTES, Refusal, Token, names};

/// What a request keeps of a token, which is not enough to make it again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bearer {
    pub user: Id,
    pub issuer: Id,
    signer: Key,
    issued: Option<i64>,
    starts: i64,
    pub expires: i64,
    /// The names of its groups. `None` if it lacks the claim in which its issuer gives them.
    pub groups: Option<Vec<String>>,
}

impl Bearer {
    /// Whether it puts its user in any group, or may.
    pub fn has_groups(&self) -> bool {
        self.groups.as_ref().is_none_or(|groups| !groups.is_empty())
    }
}

/// A [`Bearer`] that costs the same to copy, hash and find equal to itself however many groups it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Bearer", into = "Bearer")]
pub struct Verified(Rc<Bearer>);

impl Deref for Verified {
    type Target = Bearer;

    fn deref(&self) -> &Bearer {
        &self.0
    }
}

impl Hash for Verified {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.user, self.starts, self.expires).hash(state);
    }
}

impl From<Bearer> for Verified {
    fn from(bearer: Bearer) -> Self {
        Self(Rc::new(bearer))
    }
}

impl From<Verified> for Bearer {
    fn from(verified: Verified) -> Self {
        Rc::unwrap_or_clone(verified.0)
    }
}

/// Tokens are large, and new ones keep coming. So they start afresh once they fill one part in this many of the cache.
const PARTS_OF_CACHE: usize = 8;

#[derive(Default)]
pub struct Tokens {
    issuers: Memo<Id, Option<Rc<Issuer>>>,
    reuses: Memo<Id, Option<i64>>,
    first_groups: Memo<Id, Rc<[(Id, Writer)]>>,
    verified: RefCell<(FxHashMap<Box<str>, Verified>, Part)>,
}

impl Tokens {
    pub fn issuer(&self, id: Id) -> Option<Rc<Issuer>> {
        self.issuers.get(&id, || records::issuer(id).map(Rc::new))
    }

    /// Whether an entity's id was another's when a token was issued.
    fn was_anothers(&self, entity: Id, issued: Option<i64>) -> bool {
        let since = || self.reuses.get(&entity, || records::reused_at(entity));
        issued.is_some_and(|time| since().is_some_and(|since| time < since))
    }

    /// Whether the key that signed a token is still trusted.
    pub fn trusts(&self, token: &Verified) -> bool {
        self.issuer(token.issuer).is_some_and(|issuer| issuer.keys.contains(&token.signer))
    }

    /// A token's signature is checked once for as long as the directory stays the same, and its times at every call.
    pub fn verify(&self, directory: &Directory, text: &str) -> Result<Verified, Refusal> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err("It is longer than 32 kB.");
        }
        let known = self.verified.borrow().0.get(text).cloned();
        let token = match known {
            Some(token) => token,
            None => self.keep(text, verify(directory, text)?),
        };
        match snapshot::statement_start() {
            now if now < token.starts => Err("It is not valid yet."),
            now if now >= token.expires => Err("It has expired."),
            _ => Ok(token),
        }
    }

    fn keep(&self, text: &str, bearer: Bearer) -> Verified {
        let (known, part) = &mut *self.verified.borrow_mut();
        // The copy is made here so that it is counted.
        if !part.fill(PARTS_OF_CACHE, || known.insert(text.into(), bearer.clone().into()).is_none()) {
            (*known, *part) = Default::default();
        }
        known.get(text).cloned().unwrap_or_else(|| bearer.into())
    }
}

fn verify(directory: &Directory, text: &str) -> Result<Bearer, Refusal> {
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
    let groups =
        issuer.groups_claim.as_deref().map_or(Ok(Some(Vec::new())), |claim| token.claims.groups(claim))?;
    let (name, issued) = (token.claims.user(&issuer.user_claim)?, token.claims.issued());
    let user = user(directory, issuer.tenant, &name)?;
    let is_by_id = directory.user(user).is_some_and(|user| user.name.eq_ignore_ascii_case(&name));
    if is_by_id && directory.tokens.was_anothers(user, issued) {
        return Err("It was issued while its user's id was someone else's.");
    }
    Ok(Bearer { user, issuer: issuer.id, signer, issued, starts, expires, groups })
}

/// The one user of a tenant who goes by `name`.
fn user(directory: &Directory, tenant: Id, name: &str) -> Result<Id, Refusal> {
    let spellings = id::check(name).map(|()| names::spellings(name)).unwrap_or_default();
    let ids: BTreeSet<_> = spellings.iter().flat_map(|name| records::users_going_by(tenant, name)).collect();
    match *Vec::from_iter(ids) {
        [only] if directory.user(only).is_some_and(|user| user.enabled && !user.role.crosses_tenants()) => {
            Ok(only)
        }
        [_] => Err(token::BARRED_USER),
        [] => Err(token::UNKNOWN_USER),
        _ => Err(token::AMBIGUOUS_USER),
    }
}
