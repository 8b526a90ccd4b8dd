//! Keeps a message from being used after the transaction that sealed it.
//!
//! The coordinator's transaction holds a lock that stands for it, and a worker asks whether that is still held. To ask
//! takes a new connection. So the first answer also says whether the worker's client is a socket of that very process,
//! and from then on a ticket that the process itself has sent needs no question.

use std::cell::Cell;

use serde::{Deserialize, Serialize};

use super::with_extensions_rights;
use crate::error;
use crate::pg::heap::Table;
use crate::pg::spi::Argument;
use crate::pg::{self, citus, snapshot};
use crate::settings;

/// The worker asks about a message that is older than this, in microseconds, wherever it comes from.
pub const FRESH: i64 = 60_000_000;

/// Times by the coordinator's clock.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Origin {
    /// When the transaction sealed its first message. No two of one process have the same.
    transaction: i64,
    sealed: i64,
}

thread_local! {
    /// On the coordinator: the current transaction, or else the last.
    static SEALING: Cell<(i64, bool)> = const { Cell::new((0, false)) };
    /// On a worker: whether the client is known to be the coordinator's process.
    static IS_DIRECT: Cell<bool> = const { Cell::new(false) };
    /// The latest transaction that this connection has served, and whether it still does.
    static SERVED: Cell<(i64, bool)> = const { Cell::new((0, false)) };
    /// The last transaction that was asked about, and the start of the statement that asked.
    static ASKED: Cell<(i64, i64)> = const { Cell::new((0, 0)) };
}

pub fn forget() {
    SEALING.set((SEALING.get().0, false));
    SERVED.set((SERVED.get().0, false));
    ASKED.take();
}

impl Origin {
    /// For a message that is about to be sealed.
    pub fn here() -> Self {
        let (sealed, (last, is_current)) = (citus::now(), SEALING.get());
        let transaction = if is_current { last } else { sealed.max(last + 1) };
        SEALING.set((transaction, true));
        // A rollback to a savepoint may have released it.
        citus::lock_version(Table::private(c"cluster").oid(), transaction >> 16, transaction);
        Self { transaction, sealed }
    }

    /// Admits a message as it is opened. `is_from_client` means that no user's SQL can have brought it.
    pub fn admit(self, is_from_client: bool) {
        let (served, is_serving) = SERVED.get();
        let is_open =
            if is_serving { self.transaction == served } else { is_from_client && self.transaction > served };
        if !(IS_DIRECT.get() && is_open && (citus::now() - self.sealed).abs() < FRESH) {
            self.ask();
        }
        SERVED.set((served.max(self.transaction), true));
    }

    /// For each use of a message that was admitted. Any other client can outlast the coordinator's transaction.
    #[inline]
    pub fn require_open(self) {
        if !IS_DIRECT.get() {
            self.ask();
        }
    }

    fn ask(self) {
        let question = (self.transaction, snapshot::statement_start());
        if ASKED.get() == question {
            return;
        }
        let process = citus::opened_for().unwrap_or_default() as i64;
        let arguments = [Argument::Bigint(process), Argument::Bigint(self.transaction)];
        let ask = || with_extensions_rights("SELECT cc.ask_about_origin($1, $2)", &arguments);
        match pg::with_settings(&[(settings::TICKET.name, String::new())], ask).as_deref() {
            Some("direct") => IS_DIRECT.set(true),
            Some("open") => {}
            _ => error::bad_ticket("The transaction that it was issued for has ended."),
        }
        ASKED.set(question);
    }
}
