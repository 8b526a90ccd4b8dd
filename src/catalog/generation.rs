//! Tokens that tell whether two snapshots see the same catalog.
//!
//! A transaction that writes the catalog first puts a random token in some row of `cc.generation` that nobody
//! else has locked, so writers never queue. The visible tokens, combined, name the visible state: a token
//! commits and rolls back with its change, and is never used again.

use pgrx::pg_sys;

use crate::model::keyword::{Keyword, keywords};
use crate::pg::heap::Table;
use crate::pg::spi::Statement;
use crate::pg::{self, datum, role, snapshot};

keywords!(Topic, "topic", { Directory = "directory", Content = "content" });

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Token {
    value: u128,
    /// This transaction has written the topic. It takes one token for all its changes, so the token says nothing.
    ours: bool,
}

impl Token {
    /// Whether what was cached under `self` holds under `other`.
    pub fn vouches_for(self, other: Self) -> bool {
        self == other && self.value != 0 && !self.ours
    }
}

pub fn read() -> impl Fn(Topic) -> Token {
    let (mut directory, mut content) = (Token::default(), Token::default());
    Table::private(c"generation").all(None, &[], |row| {
        let token = if row.bytes(2).and_then(Topic::exact) == Some(Topic::Directory) {
            &mut directory
        } else {
            &mut content
        };
        token.value ^= row.uuid(3).unwrap_or_default();
        token.ours |= row.is_ours();
    });
    move |topic| if topic == Topic::Directory { directory } else { content }
}

/// Whether others have changed a topic since this transaction's snapshot was taken.
pub fn is_stale(topic: Topic) -> bool {
    snapshot::is_fixed() && read()(topic) != snapshot::with_latest(read)(topic)
}

/// Takes a new token, unless this transaction has one.
pub fn advance(topic: Topic) {
    // While an old snapshot keeps dead rows alive, slots move to later pages. There they would keep the table from
    // shrinking again, so they are replaced and not updated.
    const SQL: &str = "
        WITH strays AS (
            DELETE FROM cc.generation WHERE slot IN (
                SELECT slot FROM cc.generation WHERE topic = $1 AND ctid >= '(1,0)' FOR UPDATE SKIP LOCKED)
        ), taken AS (
            UPDATE cc.generation SET token = gen_random_uuid() WHERE slot = (
                SELECT slot FROM cc.generation WHERE topic = $1 AND ctid < '(1,0)' LIMIT 1 FOR UPDATE SKIP LOCKED)
            RETURNING slot)
        INSERT INTO cc.generation (topic) SELECT $1 WHERE NOT EXISTS (SELECT FROM taken)";
    snapshot::with_latest(|| {
        if read()(topic).ours {
            return;
        }
        let owner = Table::private(c"generation").class().relowner;
        let run = || unsafe {
            let arguments = [Some(datum::text(topic.word().as_bytes()))];
            Statement::prepare(SQL, &[pg_sys::TEXTOID]).run(&arguments, false, |_, _| Some(()));
        };
        role::run_as(owner, 0, || {
            pg::with_settings(&[(c"search_path", "pg_catalog, pg_temp".to_owned())], run)
        });
    });
}
