//! JSON Web Tokens, in plain Rust: a provider's keys, and what a token signed by one of them says.

pub mod claims;
pub mod keys;
pub mod names;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::model::json::Object;
use claims::Claims;
use keys::Key;

/// Room for the 200 groups that Entra ID puts in a token, twice over.
pub const MAX_TOKEN_BYTES: usize = 32 * 1024;

/// Why a token is refused. It is fixed text, so that nothing of the token reaches a log.
pub type Refusal = &'static str;

const MALFORMED: Refusal = "It is not a signed JWT in compact form.";

// A new token would be refused for these too.
pub const OVERAGE: Refusal = "Its groups were left out, as there are too many.";
pub const UNKNOWN_USER: Refusal =
    "No user of the issuer's tenant has the id, the subject or the alias that it names.";
pub const BARRED_USER: Refusal = "Its user is disabled, or has a role that crosses tenants.";
pub const AMBIGUOUS_USER: Refusal = "Several users have the id, the subject or the alias that it names.";

fn decode(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(part).ok()
}

/// Any key that the header brings or points to is ignored.
#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

/// A token that has been read, and not yet verified.
pub struct Token<'a> {
    header: Header,
    pub claims: Claims,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> Token<'a> {
    pub fn read(text: &'a str) -> Result<Self, Refusal> {
        let parts = || {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            let Object(header) = serde_json::from_slice(&decode(header)?).ok()?;
            let claims = Claims(serde_json::from_slice(&decode(claims)?).ok()?);
            Some(Self { header, claims, signed, signature: decode(signature)? })
        };
        let token = parts().ok_or(MALFORMED)?;
        let kind = token.header.typ.as_deref().unwrap_or("jwt").to_ascii_lowercase();
        if token.header.crit.is_some() {
            Err("Its header demands an extension.")
        } else if !matches!(kind.trim_start_matches("application/"), "jwt" | "at+jwt") {
            Err("Its header says that it is for another purpose.")
        } else if !token.claims.is_for_logging_in() {
            Err("Its claims say that it is for another purpose.")
        } else {
            Ok(token)
        }
    }

    /// The key that signed it. Each key has one algorithm, which the header must name and cannot choose.
    pub fn signer<'k>(&self, keys: &'k [Key]) -> Result<&'k Key, Refusal> {
        keys.iter()
            .filter(|key| key.answers_to(&self.header.alg, self.header.kid.as_deref()))
            .find(|key| key.verifies(self.signed.as_bytes(), &self.signature))
            .ok_or("No key of its issuer verifies its signature.")
    }
}
