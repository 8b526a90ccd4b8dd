//! Tokens that tell whether two snapshots see the same catalog.
//!
//! A transaction that writes the catalog first puts a random token in some row of `cc.generation`, a slot, that
//! nobody else has locked, so writers never queue. The visible tokens name the visible state: a token
//! commits and rolls back with its change, and is never used again.

use crate::model::keyword::{Keyword, keywords};
use crate::pg::heap::Table;
use crate::pg::spi::{self, Argument};
use crate::pg::{self, snapshot};

keywords!(Topic, "topic", { Directory = "directory", Content = "content" });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub id: u128,
    pub token: u128,
    /// Whether this database made it. Logical replication can bring another's.
    pub is_local: bool,
    /// Whether this transaction holds it.
    pub is_ours: bool,
    /// For the journal: while `run` stays the same, `changes` counts every change made through this slot.
    pub run: Option<u128>,
    pub changes: i64,
}

/// The state of one topic, as a snapshot sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub slots: Vec<Slot>,
}

impl State {
    /// Whether the tokens name the state. A transaction takes one token for all its changes, so its own do not.
    pub fn is_settled(&self) -> bool {
        !self.slots.is_empty() && !self.slots.iter().any(|slot| slot.is_ours)
    }

    /// Whether what was cached under `self` holds under `other`.
    pub fn vouches_for(&self, other: &Self) -> bool {
        self == other && self.is_settled()
    }

    pub fn own_slot(&self) -> Option<Slot> {
        self.slots.iter().find(|slot| slot.is_ours && slot.is_local).copied()
    }
}

/// The states of the directory and of the content.
pub fn read() -> (State, State) {
    let (mut directory, mut content, origin) = (State::default(), State::default(), pg::database_identity());
    Table::private(c"generation").all(None, &[], |row| {
        let is_directory = row.bytes("topic").and_then(Topic::exact) == Some(Topic::Directory);
        let state = if is_directory { &mut directory } else { &mut content };
        state.slots.push(Slot {
            id: row.uuid("slot").unwrap_or_default(),
            token: row.uuid("token").unwrap_or_default(),
            is_local: row.bigint("origin") == Some(origin),
            is_ours: row.is_ours(),
            run: row.uuid("run"),
            changes: row.bigint("changes").unwrap_or_default(),
        });
    });
    for state in [&mut directory, &mut content] {
        state.slots.sort_unstable_by_key(|slot| (slot.id, slot.token));
    }
    (directory, content)
}

fn read_topic(topic: Topic) -> State {
    let (directory, content) = read();
    if topic == Topic::Directory { directory } else { content }
}

/// Whether others have changed a topic since this transaction's snapshot was taken.
pub fn is_stale(topic: Topic) -> bool {
    snapshot::is_fixed() && read_topic(topic) != snapshot::with_latest(|| read_topic(topic))
}

/// This transaction's slot, which it takes, with a new token, on first use.
pub fn advance(topic: Topic) -> Option<Slot> {
    // While an old snapshot keeps dead rows alive, slots move to later pages. There they would keep the table from
    // shrinking again, so such a slot is taken first, and is inserted afresh.
    const SQL: &str = "
        WITH free AS (
            SELECT slot, ctid >= '(4,0)' AS is_stray FROM cc.generation WHERE topic = $1 AND origin = $2
            ORDER BY ctid DESC LIMIT 1 FOR UPDATE SKIP LOCKED
        ), stray AS (
            DELETE FROM cc.generation g USING free WHERE g.slot = free.slot AND is_stray RETURNING g.*
        ), taken AS (
            UPDATE cc.generation g SET token = gen_random_uuid() FROM free WHERE g.slot = free.slot AND NOT is_stray
        )
        INSERT INTO cc.generation (slot, topic, origin, run, changes)
        SELECT slot, topic, origin, run, changes FROM stray
        UNION ALL SELECT gen_random_uuid(), $1, $2, NULL, 0 WHERE NOT EXISTS (SELECT FROM free)";
    let held = || snapshot::with_latest(|| read_topic(topic)).own_slot();
    held().or_else(|| {
        write(SQL, &[Argument::Text(topic.word()), Argument::Bigint(pg::database_identity())]);
        held()
    })
}

/// Runs a statement on the latest state of the catalog, with the extension's rights.
pub fn write(sql: &'static str, arguments: &[Argument<'_>]) {
    let run = || spi::kept(sql, arguments).run(arguments, false, |_| Some(()));
    pg::extension::with_its_rights(|| snapshot::with_latest(run));
}
