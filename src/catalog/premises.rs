//! What a transaction's changes rest on, and no lock keeps: the caller's rights, or the absence of something.
//!
//! The write path notes each as a question in SQL, with its answer. Before the transaction commits, each is asked
//! again of what others have committed by then, together with what this transaction had done when it first asked.
//! Another answer is error 40001. So whoever takes a right away never waits for those who are using it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::pg_sys::{CommandId, SubTransactionId};

use super::generation::{self, State};
use crate::error;
use crate::model::Id;
use crate::pg::heap::Table;
use crate::pg::spi::{self, Argument};
use crate::pg::{self, commit, extension, hooks, snapshot, transaction};

/// A call notes its caller's standing several times over, with few other premises in between.
const RECENT: usize = 32;

#[derive(PartialEq, Eq)]
struct Premise {
    tenant: Id,
    command: CommandId,
    subtransaction: SubTransactionId,
    question: String,
    /// The question's `$1`.
    ids: Vec<Id>,
    answer: Option<String>,
}

#[derive(Default)]
struct Noted {
    premises: Vec<Rc<Premise>>,
    /// The tokens that were seen with the first. While they stay, nobody else has changed the catalog.
    first: Option<(CommandId, (State, State))>,
}

thread_local! {
    static NOTED: RefCell<Noted> = RefCell::default();
    /// A question may call the function that noted it.
    static IS_ASKING: Cell<bool> = const { Cell::new(false) };
    static HAS_HOOKS: Cell<bool> = const { Cell::new(false) };
}

/// The answer must have been found under the active snapshot, or a later one.
pub fn note(tenant: Id, question: String, ids: Vec<Id>, answer: Option<String>) {
    if IS_ASKING.get() || pg::in_parallel_mode() {
        return;
    }
    if !HAS_HOOKS.replace(true) {
        commit::on_commit(before_commit);
        hooks::on_transaction_end(|| forget_since(0));
        hooks::on_subtransaction_abort(forget_since);
    }
    let (command, subtransaction) = (commit::active_command(), transaction::subtransaction());
    let premise = Premise { tenant, command, subtransaction, question, ids, answer };
    let first = NOTED.with_borrow(|noted| noted.first.is_none()).then(|| (command, generation::read()));
    NOTED.with_borrow_mut(|noted| {
        noted.first = noted.first.take().or(first);
        if !noted.premises.iter().rev().take(RECENT).any(|known| **known == premise) {
            noted.premises.push(Rc::new(premise));
        }
    });
}

fn forget_since(subtransaction: SubTransactionId) {
    IS_ASKING.set(false);
    NOTED.with_borrow_mut(|noted| {
        // Whatever was noted after a subtransaction began was noted in it, or in a later one.
        let kept = noted.premises.iter().rposition(|premise| premise.subtransaction < subtransaction);
        match kept {
            Some(last) => noted.premises.truncate(last + 1),
            None => *noted = Noted::default(),
        }
    });
}

/// Whether those that were noted since a subtransaction began still hold.
pub fn hold_since(subtransaction: SubTransactionId) -> bool {
    let Some((command, seen)) = NOTED.with_borrow(|noted| noted.first.clone()) else { return true };
    if commit::with_latest_before(command, generation::read) == seen {
        return true;
    }
    let premises: Vec<_> = NOTED.with_borrow(|noted| {
        let latest_first = noted.premises.iter().rev();
        latest_first.take_while(|premise| premise.subtransaction >= subtransaction).cloned().collect()
    });
    IS_ASKING.set(true);
    let hold = extension::with_its_rights(|| premises.iter().all(|premise| premise.holds()));
    IS_ASKING.set(false);
    hold
}

impl Premise {
    fn holds(&self) -> bool {
        let ids = serde_json::to_string(&self.ids).unwrap_or_default();
        let arguments = [Argument::Text(&self.question), Argument::Text(&ids)];
        let statement = spi::kept("SELECT cc.answer_to($1, translate($2, '[]', '{}')::bigint[])", &arguments);
        let ask = || statement.run(&arguments, true, |answer| answer.text().map(str::to_owned));
        commit::with_latest_before(self.command, ask) == self.answer
    }
}

fn before_commit() {
    if !snapshot::transaction_has_written() {
        return;
    }
    let tenants: BTreeSet<_> =
        NOTED.with_borrow(|noted| noted.premises.iter().map(|premise| premise.tenant).collect());
    if tenants.is_empty() || !snapshot::with_latest(has_changed_catalog) {
        return;
    }
    // Two that would undo each other's premises must not both ask before either has committed.
    for tenant in tenants {
        commit::lock(Table::private(c"generation").oid(), tenant as u32, may_undo_premises(tenant));
    }
    if !hold_since(0) {
        error::stale_snapshot();
    }
}

fn has_changed_catalog() -> bool {
    extension::is_current() && {
        let (directory, content) = generation::read();
        directory.own_slot().or(content.own_slot()).is_some()
    }
}

fn may_undo_premises(tenant: Id) -> bool {
    let arguments = [Argument::Bigint(tenant)];
    let ask =
        || spi::kept("SELECT cc.may_undo_premises($1)", &arguments).run(&arguments, true, |v| v.boolean());
    extension::with_its_rights(|| snapshot::with_latest(ask)) != Some(false)
}
