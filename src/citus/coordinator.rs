//! Keeps the workers' ticket right for each statement that Citus sends them.
//!
//! The ticket goes as a `SET LOCAL`, which Citus passes to the connections that the transaction has, and repeats on
//! those that it opens later. It is sent again only when it would differ.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{Oid, SubTransactionId};

use super::ticket::{self, Bearer, Ticket};
use super::{ddl, envelope, origin, shipment, with_extensions_rights};
use crate::catalog::reader::Request;
use crate::catalog::test_mode;
use crate::catalog::view::View;
use crate::enforce::is_parent_lookup;
use crate::identity::{self, caller};
use crate::maintenance::is_protected;
use crate::pg::execution::Execution;
use crate::pg::relayed::{Kind, Relayed};
use crate::pg::{self, citus, role, snapshot, spi, transaction, utility};
use crate::settings::TICKET;
use crate::{error, settings};

struct Sent {
    ticket: Ticket,
    at: i64,
    /// Citus forgets a `SET LOCAL` when its subtransaction ends. `None` after any rollback.
    within: Option<SubTransactionId>,
    /// Whether it has the workers load the library.
    loads: bool,
}

thread_local! {
    static SENT: RefCell<Option<Sent>> = const { RefCell::new(None) };
    static IS_BUSY: Cell<bool> = const { Cell::new(false) };
}

/// While there is one of these, statements are our own and need no ticket.
struct Busy(bool);

impl Busy {
    fn begin() -> Self {
        Self(IS_BUSY.replace(true))
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        IS_BUSY.set(self.0);
    }
}

pub fn forget() {
    SENT.take();
}

pub fn doubt_ticket() {
    SENT.with_borrow_mut(|sent| sent.as_mut().map(|sent| sent.within = None));
}

pub fn before_statement(execution: Execution<'_>) {
    if IS_BUSY.get() || execution.is_part() {
        return;
    }
    let mut uses = execution.tables();
    uses.iter().for_each(|used| ddl::require_forced(used.table));
    uses.retain(|used| citus::is_distributed(used.table));
    if let Some(parent) = uses.iter().find(|used| is_parent_lookup(used)) {
        error::parent_was_distributed(&pg::relation_name(parent.table));
    }
    let tables: Vec<_> = uses.iter().map(|used| used.table).collect();
    before_using(&tables, !tables.is_empty() || execution.is_sent_whole());
}

/// Whether the shards must check what a statement writes to this table.
pub fn checks_writes(table: Oid) -> bool {
    is_protected(table)
        && citus::is_distributed(table)
        && (role::is_bound(Oid::INVALID, table) || identity::is_set())
}

pub fn before_command(command: Relayed<'_>) {
    if let Kind::Sets { name, value } = &command.kind
        && name.as_bytes().eq_ignore_ascii_case(TICKET.name.to_bytes())
    {
        let is_from_coordinator = citus::opened_for().is_some()
            && command.is_top_level
            && command.own_text.trim_ascii_start().starts_with(ticket::STATEMENT.as_bytes());
        if is_from_coordinator {
            // This server may show more of a statement than the coordinator has allowed for.
            citus::show_activity(ticket::STATEMENT);
        } else if !IS_BUSY.get() {
            error::ticket_is_internal();
        }
        return TICKET.allow(value);
    }
    // Citus gives the workers the whole of some commands' text, with any other statements in it.
    if !IS_BUSY.get()
        && citus::opened_for().is_none()
        && !utility::in_extension_script()
        && ticket::is_in(command.whole_text)
    {
        error::ticket_is_internal();
    }
    match command.kind {
        _ if IS_BUSY.get() => {}
        Kind::Sets { .. } | Kind::Other => {}
        Kind::Copies(table) => {
            ddl::require_forced(table);
            let tables = Vec::from_iter(Some(table).filter(|table| citus::is_distributed(*table)));
            before_using(&tables, !tables.is_empty());
        }
        Kind::Truncates(mut tables) => {
            tables.iter().copied().for_each(guard_truncation);
            tables.retain(|table| citus::is_distributed(*table));
            before_using(&tables, !tables.is_empty());
        }
    }
}

/// Citus gives a shard no trigger on `TRUNCATE`. One that comes with a ticket has passed its table's.
fn guard_truncation(table: Oid) {
    if !is_protected(table)
        || ticket::is_presented()
        || !(role::is_bound(Oid::INVALID, table) || identity::is_set())
    {
        return;
    }
    if ticket::is_required() {
        error::no_ticket();
    }
    if !identity::maintenance::is_on() && !test_mode::is_on() && is_shard(table) {
        error::truncating_shard(&pg::relation_name(table));
    }
}

fn is_shard(table: Oid) -> bool {
    let table = [spi::Argument::Bigint(table.to_u32().into())];
    with_extensions_rights("SELECT cc.table_of_shard($1::oid)::text", &table).is_some()
}

fn is_bound(table: Oid) -> bool {
    role::is_bound(Oid::INVALID, table) || !role::bypasses_row_security(role::current()) || identity::is_set()
}

/// `tables` are the distributed ones that a statement names. In maintenance, Citus's own functions need a ticket too.
fn before_using(tables: &[Oid], reaches_workers: bool) {
    let may_need = reaches_workers || settings::maintenance().is_some();
    if !may_need || !citus::has_our_extension() {
        return;
    }
    let protected = tables.iter().copied().find(|table| is_protected(*table));
    if ticket::is_required() || !envelope::is_set_up() {
        match protected.filter(|table| is_bound(*table)) {
            // A delegated function reaches this worker's shards under the ticket. Another worker would have none,
            // and so refuse any role that row security binds.
            Some(table) if ticket::is_presented() && role::is_bound(Oid::INVALID, table) => return,
            Some(_) if ticket::is_required() => error::not_the_coordinator(),
            Some(table) => error::citus_is_not_set_up(&pg::relation_name(table)),
            None => return,
        }
    }
    // A worker asks the primary about each ticket. With none, it refuses whatever would need one.
    if citus::is_standby() {
        if protected.is_some() {
            error::standby_coordinator();
        }
        return;
    }
    let bearer = bearer();
    let is_needed = match bearer {
        Bearer::Maintenance(_) => true,
        _ if !reaches_workers => false,
        Bearer::User(None) => protected.is_some() || SENT.with_borrow(Option::is_some),
        _ => true,
    };
    if is_needed {
        issue(bearer);
    }
}

fn bearer() -> Bearer {
    if caller::is_identity_suspended() && role::is_owner_unforced() {
        Bearer::Owner { role: role::name(role::current()), may_change_facts: caller::is_unguarded() }
    } else if let Some(reason) = settings::maintenance().filter(|_| identity::maintenance::is_on()) {
        Bearer::Maintenance(reason)
    } else {
        match identity::current(&View::current()) {
            None if identity::is_anonymous() => Bearer::Anonymous,
            identity => Bearer::User(identity.map(|identity| Request::clone(&identity.request))),
        }
    }
}

fn issue(bearer: Bearer) {
    let _busy = Busy::begin();
    let versions = match bearer {
        Bearer::User(Some(_)) if ship() => snapshot::with_latest(shipment::required),
        Bearer::User(Some(_)) => shipment::required(),
        // The extension must see the latest rows, and a worker would show it those of an old snapshot.
        Bearer::Owner { .. } if snapshot::is_fixed() => error::needs_read_committed(),
        Bearer::Owner { .. } => {
            // A change of permissions may follow.
            shipment::keep_to_one_connection();
            Vec::new()
        }
        _ => Vec::new(),
    };
    send(Ticket { bearer, versions });
}

fn send(ticket: Ticket) {
    let (now, within) = (citus::now(), Some(transaction::subtransaction()));
    // No policy would load the library for this role, on a connection that has not preloaded it.
    let loads = role::bypasses_row_security(role::current());
    let holds = |sent: &Sent| {
        sent.ticket == ticket
            && sent.within == within
            && sent.loads >= loads
            && now - sent.at < origin::FRESH / 60
    };
    if SENT.with_borrow(|sent| sent.as_ref().is_some_and(holds)) {
        return;
    }
    // The spaces put the ticket past what pg_stat_activity shows of a statement to the same role's other sessions.
    let shown = pg::setting(c"track_activity_query_size").and_then(|size| size.parse().ok()).unwrap_or(1024);
    let load = if loads { "SELECT cc.in_test_mode(); " } else { "" };
    let sql = format!("{load}{}{}'{}';", ticket::STATEMENT, " ".repeat(shown), ticket.seal());
    // This also undoes the setting here, where it would be taken for a ticket.
    pg::with_settings(&[(c"citus.propagate_set_commands", "local".to_owned())], || {
        if transaction::is_block() {
            spi::run(&sql, &[], false, |_| Some(()));
        } else {
            // Outside a transaction block, Citus passes a setting on only from within a function or a DO, and the
            // role may have no right to a language.
            with_extensions_rights(&format!("DO $do$BEGIN EXECUTE $sql${sql}$sql$; END$do$"), &[]);
        }
    });
    SENT.set(Some(Sent { ticket, at: now, within, loads }));
}

/// Sends this transaction's changes of permissions, if it has any that the workers lack.
pub fn ship() -> bool {
    let _busy = Busy::begin();
    shipment::send(|| {
        if SENT.with_borrow(Option::is_none) {
            send(Ticket { bearer: Bearer::User(None), versions: Vec::new() });
        }
    })
}

/// Takes back an owner's ticket, which the statement that called the extension must not go on with.
pub fn after_owners_statement() {
    if SENT.with_borrow(|sent| {
        sent.as_ref().is_some_and(|sent| matches!(sent.ticket.bearer, Bearer::Owner { .. }))
    }) {
        let (_busy, bearer) = (Busy::begin(), bearer());
        // A call may be halfway through its changes, so none is sent.
        let versions =
            if matches!(bearer, Bearer::User(Some(_))) { shipment::required() } else { Vec::new() };
        send(Ticket { bearer, versions });
    }
}
