//! Every error and warning that the library raises. Those of the management functions are in sql/.

use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, PgSqlErrorCode as Code};

use crate::model::check_spec::{CheckSpec, Fact, Flag};
use crate::model::id::{BadId, MAX_ID_BYTES};
use crate::model::json::Malformed;
use crate::model::keyword::{Invalid, Keyword, quoted};
use crate::model::row::RowGate;
use crate::token;

fn report(code: Code, message: impl Into<String>, hint: impl Into<String>) -> ErrorReport {
    ErrorReport::new(code, message.into(), "chunk_clearance").set_hint(hint)
}

fn raise(report: ErrorReport) -> ! {
    report.report(PgLogLevel::ERROR);
    unreachable!("an ERROR does not return")
}

fn invalid_value(message: impl Into<String>, hint: impl Into<String>) -> ! {
    raise(report(Code::ERRCODE_INVALID_PARAMETER_VALUE, message, hint))
}

fn denied(message: impl Into<String>, hint: impl Into<String>) -> ! {
    raise(report(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint))
}

pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T, Invalid> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|invalid| invalid_value(invalid.problem, invalid.hint))
    }
}

// Arguments

pub fn null_argument(name: &str) -> ! {
    let message = format!("argument \"{name}\" cannot be NULL");
    raise(report(
        Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
        message,
        "Pass a value, or leave out an optional argument.",
    ))
}

pub fn not_utf8() -> ! {
    let hint = "Use a database with the encoding UTF8, or keep names and expressions to ASCII.";
    raise(report(Code::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE, "a text is NULL, or not valid UTF-8", hint))
}

pub fn past_limit(message: impl Into<String>, hint: &str) -> ! {
    raise(report(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message, hint))
}

pub fn bad_id(noun: &str, bad: BadId) -> ! {
    match bad {
        BadId::Empty => {
            invalid_value(bad.problem(noun), format!("An id has from 1 to {MAX_ID_BYTES} bytes."))
        }
        BadId::TooLong => past_limit(bad.problem(noun), "Use a shorter id, such as a hash of the long one."),
    }
}

/// A message and its hint. The management functions use these texts too.
pub type Text = (String, &'static str);

pub fn unknown_text(noun: &str, name: &str) -> Text {
    let hint = "Ids are exact: case, spaces and the form of accents count. \
                Check the spelling and the tenant, or create it first.";
    (format!("{noun} {} does not exist", quoted(name)), hint)
}

pub fn unknown(noun: &str, name: &str) -> ! {
    let (message, hint) = unknown_text(noun, name);
    raise(report(Code::ERRCODE_UNDEFINED_OBJECT, message, hint))
}

pub fn malformed_json(what: &str, malformed: &Malformed, hint: &str) -> ! {
    let code = if malformed.is_past_limit() {
        Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED
    } else {
        Code::ERRCODE_INVALID_PARAMETER_VALUE
    };
    raise(report(code, format!("invalid {what} at {}: {}", malformed.path, malformed.problem), hint))
}

pub fn malformed_sharing(malformed: &Malformed) -> ! {
    let hint = "Use NULL, {}, or an object with \"read\" and \"write\", each with the arrays \"user_ids\", \
                \"group_ids\" and \"org_unit_ids\".";
    malformed_json("access_control", malformed, hint)
}

pub fn half_an_external_user() -> ! {
    invalid_value("integration and external_user go together", "Give both arguments, or neither.")
}

// Identity

pub fn not_a_service(role: &str) -> ! {
    denied(
        format!("role {} may not call cc_act_as", quoted(role)),
        "Grant cc_service to the application's role, or use cc_login() with a key.",
    )
}

pub fn second_identity() -> ! {
    denied(
        "this transaction already has an identity",
        "End the transaction, and start another for the next user.",
    )
}

pub fn identity_in_binding() -> ! {
    denied(
        "a table's own code cannot set an identity here",
        "Remove the call from the table's triggers and expressions.",
    )
}

pub fn role_is_mapped() -> ! {
    denied(
        "this connection's database role is mapped to a user",
        "Connect as another role, or have an operator call cc_unmap_role().",
    )
}

pub fn no_identity(table: &str) -> ! {
    let hint = "Call cc_act_as() or cc_login() first, after BEGIN: under autocommit an identity ends with its own \
                statement. For a migration or a job, call cc_begin_maintenance(). For a visitor who \
                has not signed in, call cc_act_as_nobody().";
    let report = report(Code::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, "no identity is set", hint);
    raise(report.set_detail(format!("The statement uses the protected table {}.", quoted(table))))
}

pub fn warn_outside_transaction() {
    let hint = "Run BEGIN first, or turn autocommit off, so that the query is in the same transaction.";
    report(Code::ERRCODE_NO_ACTIVE_SQL_TRANSACTION, "the identity ends with this statement", hint)
        .set_detail("An identity lasts for one transaction, and there is no transaction block.")
        .report(PgLogLevel::WARNING);
}

pub fn cannot_filter(table: &str, detail: &str) -> ! {
    let message = format!("cannot apply the identity to table {} past row security", quoted(table));
    let hint = "Reach it as a role that is not a superuser and does not have BYPASSRLS, and through views that have \
                security_invoker.";
    raise(report(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint).set_detail(detail))
}

pub fn part_has_no_policies(table: &str) -> ! {
    denied(
        format!("table {} is part of a protected table, and has no policies of its own", quoted(table)),
        "Query the table that it is part of. Unless this is a foreign table, cc_enforce() on that one protects it too.",
    )
}

pub fn parent_is_unprotected(parent: &str, child: &str) -> ! {
    denied(
        format!("table {} is not protected, and holds the protected table {}", quoted(parent), quoted(child)),
        "Call cc_protect() on the first, or query the second.",
    )
}

pub fn copy_under_identity(table: &str) -> ! {
    unsupported(
        format!("COPY FROM cannot check the rows of table {} for the current user", quoted(table)),
        "Use INSERT, or load it with no identity after cc_begin_maintenance().",
    )
}

pub fn began_with_no_identity() -> ! {
    denied(
        "this statement began to read a protected table before the identity was set",
        "Set the identity in a statement of its own, and open cursors after that.",
    )
}

pub fn cursor_is_anothers(cursor: &str) -> ! {
    denied(
        format!("cursor {} was not opened for the current identity", quoted(cursor)),
        "Fetch from it under the identity that opened it, or declare it again.",
    )
}

pub fn stale_snapshot() -> ! {
    let message = "could not serialize access due to a concurrent change of permissions";
    raise(report(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction."))
}

pub fn rows_are_lost() -> ! {
    let message = "could not serialize access due to a concurrent change of permissions";
    let detail = "Another transaction has dropped, moved or registered what this one's rows name.";
    let hint = "Look up their documents and collections again, and then retry the transaction. \
                In maintenance, rows that name what has gone are stored, and nobody can read them.";
    raise(report(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message, hint).set_detail(detail))
}

// Bindings

pub fn nothing_to_bind(table: &str) -> ! {
    invalid_value(
        format!("table {} has no binding and no conventional column", quoted(table)),
        "Say where the facts are, as in cc_protect('chunks', document => 'source_id'). The conventional columns are \
         document_id, collection_id, connection_id, tenant_id, compartment, sensitivity, access_groups, \
         access_control and owner_id.",
    )
}

pub fn half_a_label_text() -> Text {
    (
        "compartment and sensitivity go together".to_owned(),
        "Give both, or neither. In a binding, either may be a constant.",
    )
}

pub fn half_a_label() -> ! {
    let (message, hint) = half_a_label_text();
    invalid_value(message, hint)
}

pub fn not_a_row() -> ! {
    invalid_value(
        "the argument is not a table's row",
        "Pass the table's name or alias, as in cc_can_read(chunks).",
    )
}

pub fn bad_fact(fact: Fact, sql: &str, problem: &str) -> ! {
    invalid_value(
        format!("cannot bind {} to {}: {problem}", fact.word(), quoted(sql)),
        "A fact is the name of a column, or one immutable expression over the row's columns.",
    )
}

pub fn bad_fact_type(fact: Fact, type_name: &str) -> ! {
    let valid = match fact {
        Fact::AccessGroups => "text[], json, jsonb or text that holds JSON",
        Fact::AccessControl => "json, jsonb or text",
        Fact::Sensitivity => "text, varchar or an enum",
        _ => "text, varchar, uuid or an integer",
    };
    invalid_value(
        format!("{} cannot have the type {type_name}", fact.word()),
        format!("Use {valid}. An expression can cast the column."),
    )
}

pub fn bad_check() -> ! {
    invalid_value("malformed call of cc.allows", "Call cc_protect() again to rewrite the table's policies.")
}

pub fn scores_by_hidden_rows(index: &str, table: &str) -> ! {
    denied(
        format!(
            "index {} scores by all the rows of table {}, and this role has no indexed filters",
            quoted(index),
            quoted(table)
        ),
        "Rank with ts_rank, or have an operator call cc_set_indexed_filters() if the role runs only trusted SQL.",
    )
}

pub fn only_for_the_planner() -> ! {
    denied("only the planner may call this function", "Query the table instead.")
}

pub fn misplaced_trigger() -> ! {
    invalid_value(
        "this function is not a trigger for this event",
        "Drop the trigger. cc_protect() creates those that are needed.",
    )
}

// Writes

/// It names the first gate that refuses and none of the row's values, so a hidden resource answers like one that does
/// not exist.
#[cold]
pub fn insert_refused(spec: CheckSpec, gate: Option<RowGate>) -> ! {
    let (detail, hint) = match gate.unwrap_or(RowGate::Resource) {
        RowGate::Identity => (
            "There is no identity, its user is disabled, or its key or token has expired or been revoked.",
            "Call cc_act_as() or cc_login() first, in the same transaction. After an expiry, start another.",
        ),
        RowGate::Key => ("The key is read-only.", "Use another key."),
        RowGate::References => {
            ("A column that refers to the parent table is NULL.", "Give it a parent's key.")
        }
        RowGate::Tenant => (
            "The user cannot reach the row's tenant, or is a guest there.",
            "Check the row's tenant and the user's.",
        ),
        RowGate::Capability if spec.has(Flag::Graph) => (
            "The user lacks the capability graph_edit.",
            "Add them to a role that has it. See cc_create_role().",
        ),
        RowGate::Capability => {
            ("The user lacks the capability ingest.", "Add them to a role that has it. See cc_create_role().")
        }
        RowGate::Resource if !spec.binds(Fact::Document) => (
            "The row's collection is not registered, or the user lacks ingest on it.",
            "cc_explain() on the collection says which gate refuses.",
        ),
        RowGate::Resource if !spec.binds(Fact::Collection) || spec.has(Flag::RequireRegistered) => (
            "The row's document is not registered where the row says, or the user lacks read or write on it.",
            "Register it with cc_create_document() first. cc_explain() on it says which gate refuses.",
        ),
        RowGate::Resource => (
            "The user may not add to the row's document or collection.",
            "A registered document needs read and write, and must lie in that collection. Any other needs ingest \
             on the collection. cc_explain() on either says which gate refuses.",
        ),
        RowGate::Label => (
            "No scope of the user opens the row's label.",
            "Check its compartment and sensitivity against cc_effective_scope().",
        ),
        RowGate::Tags => {
            ("The row's access groups are not a list of names.", "Give a flat list of strings, or NULL.")
        }
        RowGate::Sharing => ("The user is not the row's owner.", "Set its owner to the current user's id."),
    };
    let message = "new row violates row-level security policy \"cc_insert\"";
    raise(report(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint).set_detail(detail))
}

/// Only a foreign key's action reaches a hidden row, and that tells no more than the key itself would.
pub fn change_refused(verb: &str, table: &str) -> ! {
    let needs = if verb == "delete" { "delete" } else { "write" };
    denied(
        format!("not permitted to {verb} a row of table {}", quoted(table)),
        format!(
            "It needs {needs} on each row, by a key that is not read-only: cc_explain(resource, '{needs}') on the \
             row's document or collection says which gate refuses. Or leave such rows out with WHERE."
        ),
    )
}

pub fn hidden_conflict(table: &str) -> ! {
    let message =
        format!("new row conflicts with a row of table {} that the user may not read", quoted(table));
    let hint = "Give it another key, or put the collection or the tenant in the table's unique keys.";
    raise(report(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint).set_detail("DO NOTHING would lose it."))
}

pub fn bad_token(reason: &'static str) -> ! {
    let hint = match reason {
        token::OVERAGE => "Have the provider send only the groups that are assigned to this application.",
        token::UNKNOWN_USER | token::BARRED_USER | token::AMBIGUOUS_USER => {
            "An operator can compare cc_users with the claim that cc_issuers shows as user_claim."
        }
        _ => "Get a new token. The view cc_issuers shows whose tokens are trusted.",
    };
    raise(
        report(Code::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, "the token is not valid", hint)
            .set_detail(reason),
    )
}

pub fn key_is_referenced() -> ! {
    let hint = "Choose another key, or have an operator remove the rows left behind.";
    let report = report(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, "rows already reference this key", hint);
    raise(report.set_detail("A new parent row would change who reads them."))
}

pub fn fact_changed(fact: &str) -> ! {
    denied(
        format!("a row's {fact} cannot be changed"),
        "Delete the row, and insert it again with the new value.",
    )
}

pub fn not_the_owner() -> ! {
    denied(
        "only a row's owner or an admin may change its access_control or owner",
        "Ask the owner to share it.",
    )
}

pub fn kind_forbids(action: &str, feature: Option<&str>) -> ! {
    let hint = feature.map_or("Only admins may.".to_owned(), |key| {
        format!("It needs the feature {} at level write: see cc_set_feature().", quoted(key))
    });
    denied(format!("not permitted to {action}"), hint)
}

// Maintenance

pub fn not_a_loader(has_identity: bool) -> ! {
    let message = "only a loader or an operator may do this";
    if has_identity {
        denied(
            format!("{message}, and not while an identity is set"),
            "Call it in a transaction with no identity.",
        )
    }
    denied(message, "Call it as a superuser, or a member of cc_loader or cc_operator.")
}

pub fn maintenance_refused(has_identity: bool) -> ! {
    if has_identity {
        denied(
            "cc.maintenance is set, and so is an identity",
            "Call cc_end_maintenance() first, or serve users from another connection.",
        )
    }
    denied(
        "cc.maintenance is set, and only a loader or an operator may do maintenance",
        "Connect as a member of cc_loader or cc_operator, or call cc_end_maintenance().",
    )
}

// The vector index

const INDEX_EXAMPLE: &str =
    "For example: CREATE INDEX ON chunks USING cc_nearest (embedding cc_cosine_ops, document_id).";

pub fn not_a_vector(type_name: &str) -> ! {
    let message =
        format!("the first column of a cc_nearest index must be a vector or a halfvec, not {type_name}");
    raise(report(Code::ERRCODE_DATATYPE_MISMATCH, message, INDEX_EXAMPLE))
}

pub fn no_dimensions() -> ! {
    invalid_value(
        "the first column of a cc_nearest index must declare its dimensions",
        "Give the column a type such as vector(768), or index a cast to one.",
    )
}

pub fn too_many_dimensions(dimensions: usize, most: usize) -> ! {
    past_limit(
        format!("a cc_nearest index takes at most {most} dimensions, not {dimensions}"),
        "Index a subvector, cast to its type.",
    )
}

pub fn no_distance() -> ! {
    invalid_value(
        "the first column of a cc_nearest index, and no other, needs cc_cosine_ops, cc_l2_ops or cc_ip_ops",
        INDEX_EXAMPLE,
    )
}

pub fn index_has_no_options() -> ! {
    invalid_value("a cc_nearest index has no storage parameters", "Leave them out.")
}

pub fn damaged_index(index: &str) -> ! {
    let message =
        format!("index {} is damaged, or is of a format that this release cannot read", quoted(index));
    raise(report(Code::ERRCODE_INDEX_CORRUPTED, message, "REINDEX it."))
}

// Citus

fn unready(message: impl Into<String>, hint: &str) -> ErrorReport {
    report(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, hint)
}

fn unsupported(message: impl Into<String>, hint: &str) -> ! {
    raise(report(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, hint))
}

pub fn citus_is_not_set_up(table: &str) -> ! {
    let message =
        format!("the protected table {} is distributed, and its workers have no permissions", quoted(table));
    raise(unready(message, "Have a superuser call cc_set_up_citus() on the coordinator."))
}

pub fn worker_is_behind() -> ! {
    let hint = "If cc_doctor() reports the worker, call cc_set_up_citus() again. If this transaction has changed \
                permissions, commit first, or begin it with SET LOCAL citus.multi_shard_modify_mode = sequential.";
    raise(unready("a worker lacks changes of permissions that the coordinator has", hint))
}

pub fn not_the_coordinator() -> ! {
    unsupported("a Citus worker serves end users only through the coordinator", "Connect to the coordinator.")
}

pub fn no_ticket() -> ! {
    let hint = "Query the table on the coordinator, from a connection made after cc_set_up_citus(). \
                Move or split shards as a superuser.";
    raise(unready("a protected table is used on a worker with no ticket from the coordinator", hint))
}

pub fn distributed_handwritten_policy() -> ! {
    unsupported(
        "a policy on a distributed table cannot call cc_can_read or cc_can_write",
        "Protect the table with cc_protect().",
    )
}

pub fn shard_is_unforced(shard: &str) -> ! {
    let hint = "Wait until it has been moved, or call cc_enforce() on its table.";
    raise(unready(format!("row security is not forced on shard {}", quoted(shard)), hint))
}

pub fn bad_ticket(detail: &str) -> ! {
    let hint = "Query the table on the coordinator.";
    raise(
        report(Code::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, "the ticket is not valid", hint)
            .set_detail(detail),
    )
}

pub fn ticket_is_internal() -> ! {
    denied("cc.ticket cannot be set", "Call cc_act_as() or cc_login() on the coordinator.")
}

pub fn bad_shipment() -> ! {
    denied(
        "these changes of permissions do not come from the coordinator",
        "Use the cc_* functions there. If you did, call cc_set_up_citus() again.",
    )
}

pub fn needs_read_committed() -> ! {
    unsupported(
        "this call must see the latest rows of a distributed table, which needs READ COMMITTED",
        "Make it in a transaction at that isolation level.",
    )
}

pub fn standby_coordinator() -> ! {
    unsupported(
        "a protected table that is distributed cannot be read through a standby",
        "Connect to the primary coordinator.",
    )
}

pub fn distributed_source() -> ! {
    unsupported(
        "a table that is declared as a source of permissions cannot be distributed",
        "Keep it as a plain table of the coordinator.",
    )
}

pub fn truncating_shard(shard: &str) -> ! {
    denied(
        format!("cannot truncate {}, a shard of a protected table", quoted(shard)),
        "Use DELETE on its table, or cc_drop() with purge => true. An operator can call cc_begin_maintenance() first.",
    )
}

const COLOCATE: &str = "Call cc_enforce() on the follower. Then distribute it by its reference, colocated with the \
                        parent, or in any way if the parent is a reference table.";

pub fn parent_was_distributed(parent: &str) -> ! {
    raise(unready(
        format!("table {} was distributed after another came to follow it", quoted(parent)),
        COLOCATE,
    ))
}

pub fn not_colocated(follower: &str, parent: &str) -> ! {
    let message = format!("table {} is not colocated with its parent {}", quoted(follower), quoted(parent));
    raise(unready(message, COLOCATE))
}

// Faults

pub fn other_version(installed: &str, series: &str) -> ! {
    let message = format!(
        "this database has chunk_clearance {installed}, but the library is {series}x: \
         run ALTER EXTENSION chunk_clearance UPDATE"
    );
    let hint = "A superuser runs it once in each database. If that has been done, reconnect.";
    raise(report(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, hint))
}

pub fn source_not_sent() -> ! {
    let message =
        "the permissions are not all there: this subscriber has rules of a source that cc.source lacks";
    let hint = "Add cc.source to the publication, and run ALTER SUBSCRIPTION ... REFRESH PUBLICATION.";
    raise(report(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, hint))
}

pub fn damaged_catalog(problem: &str) -> ! {
    let message = format!("the catalog of chunk_clearance is damaged: {problem}");
    let hint = "Run ALTER EXTENSION chunk_clearance UPDATE if the library was upgraded; otherwise restore schema cc.";
    raise(report(Code::ERRCODE_DATA_CORRUPTED, message, hint))
}

pub fn internal(problem: &str) -> ! {
    raise(report(
        Code::ERRCODE_INTERNAL_ERROR,
        problem,
        "This is a fault in chunk_clearance. Please report it.",
    ))
}
