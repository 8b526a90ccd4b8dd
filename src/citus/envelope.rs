//! Messages from the coordinator to its workers. They travel over the connections of any database role, so each is
//! encrypted and authenticated under the cluster's secret, for one transaction of one coordinator process.

use std::cell::RefCell;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf;
use ring::rand::{SecureRandom, SystemRandom};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::origin::Origin;
use crate::error;
use crate::pg::citus;
use crate::pg::heap::Table;

const SALT_BYTES: usize = 16;

/// What a message is. One cannot pass for another.
#[derive(Clone, Copy)]
pub enum Subject {
    Ticket,
    Shipment,
}

thread_local! {
    /// Kept until the transaction ends.
    static SECRET: RefCell<Option<hkdf::Prk>> = const { RefCell::new(None) };
}

pub fn forget() {
    SECRET.take();
}

fn secret() -> Option<hkdf::Prk> {
    SECRET.with_borrow(Clone::clone).or_else(|| {
        let extract = |secret: &[u8]| hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(secret);
        let secret =
            Table::private(c"cluster").all(None, &[], |row| row.bytes("secret").map(extract)).pop()?;
        SECRET.set(secret.clone());
        secret
    })
}

/// Whether `cc_set_up_citus` has reached this server.
pub fn is_set_up() -> bool {
    citus::is_loaded() && secret().is_some()
}

/// Each message has a key of its own, so the nonce can be fixed.
fn key(
    subject: Subject,
    salt: &[u8],
    process: u64,
    (number, start): (i64, i64),
) -> Option<(LessSafeKey, Nonce)> {
    let context =
        [&[subject as u8], salt, &process.to_be_bytes(), &number.to_be_bytes(), &start.to_be_bytes()];
    let key = UnboundKey::from(secret()?.expand(&context, &CHACHA20_POLY1305).ok()?);
    Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
}

fn distributed_transaction() -> Option<(i64, i64)> {
    citus::transaction().or_else(|| {
        citus::begin_transaction();
        citus::transaction()
    })
}

pub fn seal(subject: Subject, content: &impl Serialize) -> String {
    let seal = || {
        let mut message = serde_json::to_vec(&(Origin::here(), content)).ok()?;
        let mut salt = [0; SALT_BYTES];
        SystemRandom::new().fill(&mut salt).ok()?;
        let (key, nonce) = key(subject, &salt, citus::own_process(), distributed_transaction()?)?;
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut message).ok()?;
        message.extend(salt);
        Some(URL_SAFE_NO_PAD.encode(&message))
    };
    seal().unwrap_or_else(|| error::internal("could not seal a message for the workers"))
}

/// `None` unless it was sealed by the process that this connection serves, in the transaction that this one is part of.
/// The origin says whether that is still open.
pub fn open<T: DeserializeOwned>(subject: Subject, sealed: &str) -> Option<(Origin, T)> {
    let mut message = URL_SAFE_NO_PAD.decode(sealed).ok()?;
    let salt = message.split_off(message.len().checked_sub(SALT_BYTES)?);
    let (key, nonce) = key(subject, &salt, citus::opened_for()?, citus::transaction()?)?;
    serde_json::from_slice(key.open_in_place(nonce, Aad::empty(), &mut message).ok()?).ok()
}
