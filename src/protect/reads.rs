//! What happens once for each statement that reads a protected table: `log_reads`.

use pgrx::pg_sys::Oid;

use super::{ALLOWS, CAN_READ, binding};
use crate::catalog::view::View;
use crate::citus::ticket;
use crate::identity;
use crate::pg::execution::Execution;
use crate::pg::{self, hooks, role, row_security};

pub fn install_hook() {
    hooks::on_executor_start(note);
}

fn note(statement: Execution<'_>) {
    // A Citus coordinator logs for its workers.
    if statement.is_explained() || statement.is_part() || ticket::is_presented() {
        return;
    }
    let mut tables = statement.tables_read();
    // With an identity the catalog is sure to be read, and asking it first is cheaper.
    if tables.is_empty() || identity::is_sealed() && !View::current().directory.logs_reads() {
        return;
    }
    tables.retain(|(table, _)| is_protected(*table));
    // Foreign keys and the extension's own upkeep read as the table's owner, for nobody.
    if tables.is_empty() || role::is_owner_unforced() {
        return;
    }
    let view = View::current();
    if view.directory.logs_reads() {
        let request = identity::current(&view).map(|identity| identity.request);
        let name = |id| view.directory.entity(id).map(|entity| entity.name.clone());
        let names: std::collections::BTreeSet<_> =
            tables.iter().map(|(table, _)| pg::qualified_name(*table)).collect();
        let line = serde_json::json!({
            "event": "cc.read",
            "user_id": request.as_ref().and_then(|request| name(request.user)),
            "key_name": request.as_ref().and_then(|request| name(request.key?)),
            "external_user": request.as_ref().and_then(|request| Some(request.external.clone()?.1)),
            "db_role": role::name(role::current()),
            "tables": names,
        });
        pg::log(&line.to_string());
    }
}

fn is_protected(table: Oid) -> bool {
    row_security::ask(table, |policies| {
        policies.iter().any(|policy| policy.name() == binding::POLICY && policy.reads_by(ALLOWS))
            || policies.iter().any(|policy| policy.name() != binding::POLICY && policy.reads_by(CAN_READ))
    })
}
