//! What a token says.

use serde_json::{Map, Value};

use super::{OVERAGE, Refusal};
use crate::model::request::MAX_ACCESS_GROUPS;

/// Seconds from 1970, when a token's times start, to 2000, when the server's do.
const EPOCH: f64 = 946_684_800.0;
/// How far the issuer's clock may run ahead of the server's, in seconds. An expiry gets no such grace.
const LEEWAY: f64 = 60.0;
/// Audiences that Keycloak adds to any application's tokens, for the user's roles in Keycloak itself.
const KEYCLOAKS_OWN: [&str; 3] = ["account", "broker", "realm-management"];
/// The event of OpenID Connect's logout tokens.
const LOGOUT: &str = "http://schemas.openid.net/event/backchannel-logout";

fn time(seconds: f64) -> i64 {
    ((seconds - EPOCH) * 1e6) as i64
}

/// A claim that is given twice has its last value.
pub struct Claims(pub(super) Map<String, Value>);

impl Claims {
    /// A claim by its whole name, which may be a URL, or else by a path such as `realm_access.roles`.
    fn get(&self, name: &str) -> Option<&Value> {
        let by_path = || {
            let mut steps = name.split('.');
            let first = self.0.get(steps.next()?)?;
            steps.try_fold(first, |value, step| value.get(step))
        };
        self.0.get(name).or_else(by_path).filter(|value| !value.is_null())
    }

    pub fn issuer(&self) -> Option<&str> {
        self.get("iss")?.as_str()
    }

    /// A token that names no application as its audience is for the client to which it was given.
    pub fn is_for(&self, audience: &str) -> bool {
        let audiences = match self.get("aud") {
            Some(Value::Array(audiences)) => audiences,
            one => one.map(std::slice::from_ref).unwrap_or_default(),
        };
        let names_none = audiences.iter().all(|one| KEYCLOAKS_OWN.iter().any(|own| one == own));
        let mut clients = ["azp", "client_id"].into_iter().filter_map(|claim| self.get(claim)).peekable();
        audiences.iter().any(|one| one == audience)
            || names_none && clients.peek().is_some() && clients.all(|client| client == audience)
    }

    /// Whether it is an access token or an ID token, as far as it says. Providers sign others with the same keys.
    pub fn is_for_logging_in(&self) -> bool {
        let word = |claim| self.get(claim).and_then(Value::as_str).map(str::to_ascii_lowercase);
        matches!(word("token_use").as_deref(), None | Some("access" | "id"))
            && !matches!(word("typ").as_deref(), Some("refresh" | "offline" | "logout"))
            && self.get("events").is_none_or(|events| events.get(LOGOUT).is_none())
    }

    /// When it starts to hold and when it stops, as the server counts time.
    pub fn lifetime(&self) -> Result<(i64, i64), Refusal> {
        let expires = self.get("exp").and_then(Value::as_f64).ok_or("It has no expiry.")?;
        let starts = self.get("nbf").map_or(Some(0.0), Value::as_f64).ok_or("Its nbf is not a number.")?;
        Ok((time(starts - LEEWAY), time(expires)))
    }

    pub fn issued(&self) -> Option<i64> {
        self.get("iat")?.as_f64().map(time)
    }

    pub fn user(&self, claim: &str) -> Result<String, Refusal> {
        self.get(claim).and_then(name).ok_or("It lacks the claim that names its user.")
    }

    /// `None` if it does not say. Some providers leave out an empty list, but so does one that is set up wrongly.
    pub fn groups(&self, claim: &str) -> Result<Option<Vec<String>>, Refusal> {
        let is_elsewhere = self.get("_claim_names").is_some_and(|names| names.get(claim).is_some());
        let has_groups = self.get("hasgroups").is_some_and(|has| *has != false && *has != "false");
        let groups = match self.get(claim) {
            given if is_elsewhere || (has_groups && given.is_none()) => {
                return Err(OVERAGE);
            }
            None => return Ok(None),
            Some(Value::Array(groups)) => groups.iter().map(name).collect(),
            Some(group) => name(group).map(|group| vec![group]),
        };
        groups
            .filter(|groups| groups.len() <= MAX_ACCESS_GROUPS)
            .map(Some)
            .ok_or("Its groups are not a list of names.")
    }
}

fn name(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}
