//! What a transaction's changes rest on, and no lock keeps: the caller's rights, or the absence of something.
//!
//! The write path notes each as a question in SQL, with its answer. Before the transaction commits, each is asked
//! again of what others have committed by then, together with what this transaction had done when it first asked.
//! Another answer is error 40001. So whoever takes a right away never waits for those who are using it.
//!
//! Rows are premises too. A change that has looked at a table's rows asks whether others have added to them, and a
//! transaction that has inserted rows asks whether others have changed what they name. A mirror must not
//! fail for another's rows, so in place of its question it has a remedy, which deals with them.

pub mod gate;
pub mod inserts;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pgrx::pg_sys::{CommandId, SubTransactionId};

use super::generation::{self, State};
use crate::error;
use crate::model::Id;
use crate::pg::commit::{self, Turn};
use crate::pg::heap::Table;
use crate::pg::spi::{self, Argument};
use crate::pg::{self, extension, hooks, snapshot, transaction};

/// A call notes its caller's standing several times over, with few other premises in between.
const RECENT: usize = 32;

/// What a premise is about. Each has a lock, which makes a check and its commit one step. They are taken in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// The rows that name documents which are being registered in a tenant.
    Arrivals(Id),
    /// A table's rows that name what is being dropped or moved.
    Departures(u32),
    /// A tenant's part of the catalog.
    Catalog(Id),
}

impl Subject {
    fn is_catalog(self) -> bool {
        matches!(self, Self::Catalog(_))
    }

    fn lock(self, turn: Turn) {
        let (number, part) = match self {
            Self::Catalog(tenant) => (tenant as u32, 0),
            Self::Arrivals(tenant) => (tenant as u32, 1),
            Self::Departures(table) => (table, 2),
        };
        commit::lock(Table::private(c"generation").oid(), number, part, turn);
    }
}

#[derive(PartialEq, Eq)]
struct Premise {
    subject: Subject,
    command: CommandId,
    subtransaction: SubTransactionId,
    question: String,
    /// The question's `$1`.
    ids: Vec<Id>,
    answer: Option<String>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Question,
    /// Only a change to the directory can give another answer.
    OfDirectory,
    /// No question, but a statement to run if others have committed meanwhile.
    Remedy,
}

/// What the first premise was found under.
#[derive(Clone)]
struct Seen {
    command: CommandId,
    /// While these stay, nobody else has changed the catalog.
    tokens: (State, State),
    /// While this stays, nobody else has committed anything.
    snapshot: String,
}

#[derive(Default)]
struct Noted {
    premises: Vec<Rc<Premise>>,
    first: Option<Seen>,
}

thread_local! {
    static NOTED: RefCell<Noted> = RefCell::default();
    /// A question may call the function that noted it.
    static IS_ASKING: Cell<bool> = const { Cell::new(false) };
    static HAS_HOOKS: Cell<bool> = const { Cell::new(false) };
}

fn install_hooks() {
    if !HAS_HOOKS.replace(true) {
        commit::on_commit(before_commit);
        hooks::on_transaction_end(|| {
            inserts::take();
            gate::forget();
            forget_since(0);
        });
        hooks::on_subtransaction_abort(forget_since);
    }
}

/// The answer must have been found under the active snapshot, or a later one.
pub fn note(subject: Subject, question: String, ids: Vec<Id>, answer: Option<String>, kind: Kind) {
    if IS_ASKING.get() || pg::in_parallel_mode() {
        return;
    }
    install_hooks();
    let (command, subtransaction) = (commit::active_command(), transaction::subtransaction());
    let premise = Premise { subject, command, subtransaction, question, ids, answer, kind };
    let first = NOTED.with_borrow(|noted| noted.first.is_none()).then(|| Seen {
        command,
        tokens: generation::read(),
        snapshot: commit::active_snapshot(),
    });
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

/// Whether those about the catalog that were noted since a subtransaction began still hold.
pub fn hold_since(subtransaction: SubTransactionId) -> bool {
    let Some(seen) = NOTED.with_borrow(|noted| noted.first.clone()) else { return true };
    let tokens = commit::with_latest_before(seen.command, generation::read);
    if tokens == seen.tokens {
        return true;
    }
    let premises: Vec<_> = NOTED.with_borrow(|noted| {
        let latest_first = noted.premises.iter().rev();
        latest_first.take_while(|premise| premise.subtransaction >= subtransaction).cloned().collect()
    });
    let holds = |premise: &Rc<Premise>| commit::with_latest_before(premise.command, || premise.holds());
    let is_in_doubt = |premise: &&Rc<Premise>| {
        premise.subject.is_catalog() && !(premise.kind == Kind::OfDirectory && tokens.0 == seen.tokens.0)
    };
    extension::with_its_rights(|| premises.iter().filter(is_in_doubt).all(holds))
}

/// Whether nobody else has committed anything since the first premise.
fn is_undisturbed() -> bool {
    let latest = snapshot::with_latest(commit::active_snapshot);
    NOTED.with_borrow(|noted| noted.first.as_ref().is_some_and(|seen| seen.snapshot == latest))
}

/// Whether these, about rows, still hold. Rows are judged by the catalog as this transaction leaves it.
fn hold_for_rows(premises: &[Rc<Premise>]) -> bool {
    let holds =
        |premise: &Rc<Premise>| premise.kind == Kind::Remedy || snapshot::with_latest(|| premise.holds());
    premises.is_empty() || is_undisturbed() || extension::with_its_rights(|| premises.iter().all(holds))
}

/// Runs each remedy once, however many tables it was noted for. Their locks keep further rows from committing.
fn run_remedies(premises: &[Rc<Premise>]) {
    let noted = premises.iter().filter(|premise| premise.kind == Kind::Remedy);
    let remedies: BTreeSet<_> = noted.map(|remedy| (&remedy.question, &remedy.ids)).collect();
    if remedies.is_empty() || is_undisturbed() {
        return;
    }
    for (statement, ids) in remedies {
        let ids = serde_json::to_string(ids).unwrap_or_default();
        let arguments = [Argument::Text(statement), Argument::Text(&ids)];
        let sql = "SELECT cc.run_remedy($1, translate($2, '[]', '{}')::bigint[])";
        extension::with_its_rights(|| {
            snapshot::with_latest(|| spi::run(sql, &arguments, false, |_| Some(())))
        });
    }
    commit::fire_deferred_triggers();
}

impl Premise {
    fn holds(&self) -> bool {
        ask(&self.question, &self.ids) == self.answer
    }
}

fn ask(question: &str, ids: &[Id]) -> Option<String> {
    let ids = serde_json::to_string(ids).unwrap_or_default();
    let arguments = [Argument::Text(question), Argument::Text(&ids)];
    let statement = spi::kept("SELECT cc.answer_to($1, translate($2, '[]', '{}')::bigint[])", &arguments);
    IS_ASKING.set(true);
    let answer = statement.run(&arguments, true, |answer| answer.text().map(str::to_owned));
    IS_ASKING.set(false);
    answer
}

fn before_commit() {
    let inserts = inserts::take();
    let mut premises = NOTED.with_borrow(|noted| noted.premises.clone());
    if premises.is_empty() && inserts.is_none()
        || !snapshot::transaction_has_written()
        || !snapshot::with_latest(extension::is_current)
    {
        return;
    }
    if !premises.is_empty() && !snapshot::with_latest(has_changed_catalog) {
        premises.clear();
    }
    let inserted: BTreeSet<_> = inserts.iter().flat_map(inserts::Inserts::subjects).collect();
    let mut subjects: BTreeMap<_, _> = inserted.iter().map(|subject| (*subject, Vec::new())).collect();
    for premise in &premises {
        subjects.entry(premise.subject).or_default().push(Rc::clone(premise));
    }
    // Two that would undo each other's premises must not both ask before either has committed.
    for (subject, premises) in subjects.iter().filter(|(subject, _)| !subject.is_catalog()) {
        subject.lock(match (inserted.contains(subject), premises.is_empty()) {
            (true, true) => Turn::WithWriters,
            (true, false) => Turn::Alone,
            (false, _) => Turn::WithReaders,
        });
        require(hold_for_rows(premises));
    }
    run_remedies(&premises);
    if inserts.is_some_and(|inserts| !inserts.hold()) {
        error::rows_are_lost();
    }
    for subject in subjects.keys() {
        if let Subject::Catalog(tenant) = *subject {
            subject.lock(if may_undo_premises(tenant) { Turn::Alone } else { Turn::WithReaders });
        }
    }
    require(premises.is_empty() || hold_since(0));
}

fn require(holds: bool) {
    if !holds {
        error::stale_snapshot();
    }
}

fn has_changed_catalog() -> bool {
    let (directory, content) = generation::read();
    directory.own_slot().or(content.own_slot()).is_some()
}

fn may_undo_premises(tenant: Id) -> bool {
    let arguments = [Argument::Bigint(tenant)];
    let ask =
        || spi::kept("SELECT cc.may_undo_premises($1)", &arguments).run(&arguments, true, |v| v.boolean());
    extension::with_its_rights(|| snapshot::with_latest(ask)) != Some(false)
}
