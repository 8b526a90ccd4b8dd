//! The public keys of a JWKS.

use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use serde::{Deserialize, Serialize};

use super::decode;
use crate::model::json::{self, Any, Malformed, Object};
use crate::pg::may_stop;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    #[serde(alias = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    fn named(name: &str) -> Option<Self> {
        serde_json::from_value(name.into()).ok()
    }

    /// `None` if it is not one of RSA's.
    fn rsa(self) -> Option<&'static RsaParameters> {
        match self {
            Self::RS256 => Some(&signature::RSA_PKCS1_2048_8192_SHA256),
            Self::RS384 => Some(&signature::RSA_PKCS1_2048_8192_SHA384),
            Self::RS512 => Some(&signature::RSA_PKCS1_2048_8192_SHA512),
            Self::PS256 => Some(&signature::RSA_PSS_2048_8192_SHA256),
            Self::PS384 => Some(&signature::RSA_PSS_2048_8192_SHA384),
            Self::PS512 => Some(&signature::RSA_PSS_2048_8192_SHA512),
            Self::ES256 | Self::ES384 | Self::EdDSA => None,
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
        return Err(Malformed::new("$.keys", "it has no key for RSA, ES256, ES384 or EdDSA"));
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
            ("RSA", _) => {
                let alg = stated.flatten().filter(|alg| alg.rsa().is_some());
                (alg.unwrap_or(Algorithm::RS256), vec![jwk.n?, jwk.e?])
            }
            ("EC", Some("P-384")) => (Algorithm::ES384, vec![jwk.x?, jwk.y?]),
            ("EC", Some("P-256")) => (Algorithm::ES256, vec![jwk.x?, jwk.y?]),
            ("OKP", Some("Ed25519")) => (Algorithm::EdDSA, vec![jwk.x?]),
            _ => return None,
        };
        let parts = parts.iter().map(|part| part.trim_end_matches('=').to_owned()).collect();
        let key = Self { alg, kid: jwk.kid, parts };
        let has_size = match (alg, &*key.bytes()?) {
            (_, [modulus, _]) if alg.rsa().is_some() => (256..=1024).contains(&trimmed(modulus).len()),
            (Algorithm::ES384, coordinates) => coordinates.iter().all(|coordinate| coordinate.len() == 48),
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
        let by_point = |scheme: &'static dyn VerificationAlgorithm, point: &[u8]| {
            UnparsedPublicKey::new(scheme, point).verify(message, signature).is_ok()
        };
        let uncompressed = |x: &[u8], y: &[u8]| [&[4], x, y].concat();
        match (self.alg, &*self.bytes().unwrap_or_default()) {
            (Algorithm::ES256, [x, y]) => by_point(&signature::ECDSA_P256_SHA256_FIXED, &uncompressed(x, y)),
            (Algorithm::ES384, [x, y]) => by_point(&signature::ECDSA_P384_SHA384_FIXED, &uncompressed(x, y)),
            (Algorithm::EdDSA, [x]) => by_point(&signature::ED25519, x),
            (alg, [n, e]) => alg.rsa().is_some_and(|scheme| {
                RsaPublicKeyComponents { n: trimmed(n), e: trimmed(e) }
                    .verify(scheme, message, signature)
                    .is_ok()
            }),
            _ => false,
        }
    }
}
