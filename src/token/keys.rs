//! The public keys of a JWKS.

use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use super::decode;
use crate::model::json::{self, Any, Malformed, Object};
use crate::pg::may_stop;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Algorithm {
    RS256,
    PS256,
    ES256,
    EdDSA,
}

impl Algorithm {
    fn named(name: &str) -> Option<Self> {
        match name {
            "RS256" => Some(Self::RS256),
            "PS256" => Some(Self::PS256),
            "ES256" => Some(Self::ES256),
            "EdDSA" | "Ed25519" => Some(Self::EdDSA),
            _ => None,
        }
    }
}

/// A key as the catalog stores it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    alg: Algorithm,
    kid: Option<String>,
    /// In base64url: an RSA key's modulus and exponent, or a point's coordinates.
    parts: Vec<String>,
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    crv: Option<String>,
    alg: Option<String>,
    kid: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

#[derive(Deserialize)]
struct Jwks {
    keys: Vec<Any>,
}

/// The keys that can verify a token. Others are skipped, as a provider publishes keys for other uses too.
pub fn read(jwks: &str) -> Result<Vec<Key>, Malformed> {
    let Object(Jwks { keys }) = json::read(jwks)?;
    if keys.iter().any(|Any(key)| key.get("d").is_some()) {
        return Err(Malformed::new("$.keys", "it holds a private key"));
    }
    let usable: Vec<_> = keys
        .into_iter()
        .inspect(|_| may_stop())
        .filter_map(|Any(key)| Key::of(serde_json::from_value(key).ok()?))
        .collect();
    if usable.is_empty() {
        return Err(Malformed::new("$.keys", "it has no key for RS256, PS256, ES256 or EdDSA"));
    }
    Ok(usable)
}

/// A number without the zeros that some providers put before it.
fn trimmed(number: &[u8]) -> &[u8] {
    number.get(number.iter().take_while(|byte| **byte == 0).count()..).unwrap_or_default()
}

impl Key {
    fn of(jwk: Jwk) -> Option<Self> {
        let stated = jwk.alg.as_deref().map(Algorithm::named);
        let (alg, parts) = match (&*jwk.kty, jwk.crv.as_deref()) {
            ("RSA", _) if stated == Some(Some(Algorithm::PS256)) => (Algorithm::PS256, vec![jwk.n?, jwk.e?]),
            ("RSA", _) => (Algorithm::RS256, vec![jwk.n?, jwk.e?]),
            ("EC", Some("P-256")) => (Algorithm::ES256, vec![jwk.x?, jwk.y?]),
            ("OKP", Some("Ed25519")) => (Algorithm::EdDSA, vec![jwk.x?]),
            _ => return None,
        };
        let parts = parts.iter().map(|part| part.trim_end_matches('=').to_owned()).collect();
        let key = Self { alg, kid: jwk.kid, parts };
        let has_size = match (alg, &*key.bytes()?) {
            (Algorithm::RS256 | Algorithm::PS256, [modulus, _]) => {
                (256..=1024).contains(&trimmed(modulus).len())
            }
            (_, coordinates) => coordinates.iter().all(|coordinate| coordinate.len() == 32),
        };
        let verifies = jwk.purpose.is_none_or(|purpose| purpose == "sig")
            && jwk.key_ops.is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
        (has_size && verifies && stated.is_none_or(|stated| stated == Some(alg))).then_some(key)
    }

    fn bytes(&self) -> Option<Vec<Vec<u8>>> {
        self.parts.iter().map(|part| decode(part)).collect()
    }

    /// Whether a token's header could mean this key.
    pub(super) fn answers_to(&self, alg: &str, kid: Option<&str>) -> bool {
        Algorithm::named(alg) == Some(self.alg)
            && kid.zip(self.kid.as_deref()).is_none_or(|(given, own)| given == own)
    }

    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let rsa = |n, e, scheme| {
            RsaPublicKeyComponents { n: trimmed(n), e: trimmed(e) }.verify(scheme, message, signature)
        };
        match (self.alg, &*self.bytes().unwrap_or_default()) {
            (Algorithm::RS256, [n, e]) => rsa(n, e, &signature::RSA_PKCS1_2048_8192_SHA256).is_ok(),
            (Algorithm::PS256, [n, e]) => rsa(n, e, &signature::RSA_PSS_2048_8192_SHA256).is_ok(),
            (Algorithm::ES256, [x, y]) => {
                let point = [&[4], &**x, &**y].concat();
                UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, point)
                    .verify(message, signature)
                    .is_ok()
            }
            (Algorithm::EdDSA, [x]) => {
                UnparsedPublicKey::new(&signature::ED25519, x).verify(message, signature).is_ok()
            }
            _ => false,
        }
    }
}
