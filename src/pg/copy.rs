//! `COPY` of a table, which the server runs with no plan.

use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::boundary::intact;
use super::heap::Table;
use super::memory::Memory;
use super::{c_string, nodes, role, statement, string};

/// How a `COPY` is to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Usual,
    /// `COPY TO` becomes that of a query.
    Planned,
    /// `COPY FROM` loads the table past its row security.
    Unchecked,
}

unsafe extern "C-unwind" {
    fn BeginCopyFrom(
        parser: *mut pg_sys::ParseState,
        table: pg_sys::Relation,
        condition: *mut pg_sys::Node,
        file: *const c_char,
        is_program: bool,
        source: pg_sys::copy_data_source_cb,
        columns: *mut pg_sys::List,
        options: *mut pg_sys::List,
    ) -> pg_sys::CopyFromState;
    fn CopyFrom(state: pg_sys::CopyFromState) -> u64;
    fn EndCopyFrom(state: pg_sys::CopyFromState);
    fn CopyFromErrorCallback(state: *mut c_void);
}

/// For a row's trigger: whether the row comes from a `COPY`, which has then set the innermost context for errors.
pub fn is_loading() -> bool {
    let copys: unsafe extern "C-unwind" fn(*mut c_void) = CopyFromErrorCallback;
    // SAFETY: the stack is NULL, or its top lies in a frame that is running.
    let innermost = unsafe { pg_sys::error_context_stack.as_ref() }.and_then(|context| context.callback);
    innermost.is_some_and(|callback| std::ptr::fn_addr_eq(callback, copys))
}

/// The table of a `COPY`, locked as the command would lock it, so that the name goes on meaning it.
///
/// # Safety
/// The command is live.
pub(super) unsafe fn table(copy: &pg_sys::CopyStmt) -> Option<Oid> {
    let lock = if copy.is_from { pg_sys::RowExclusiveLock } else { pg_sys::AccessShareLock };
    let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;
    // SAFETY: the caller's promise. A command with a query has no name.
    let find = || unsafe {
        pg_sys::RangeVarGetRelidExtended(copy.relation, lock as i32, missing_ok, None, null_mut())
    };
    (!copy.relation.is_null()).then(find).filter(|table| *table != Oid::INVALID)
}

/// A copy of the statement, with a query in place of its table.
///
/// # Safety
/// The statement is live, and is a `COPY TO` of this table.
pub(super) unsafe fn as_query(statement: *mut pg_sys::PlannedStmt, table: Oid) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the caller's promise. Only the copy is changed, and its list holds names. The text is one SELECT.
    unsafe {
        let statement = nodes::copy(Memory::current(), statement);
        let copy = &mut *(*statement).utilityStmt.cast::<pg_sys::CopyStmt>();
        let mut columns: Vec<_> =
            nodes::iter::<pg_sys::String>(copy.attlist).map(|name| string((*name).sval)).collect();
        if columns.is_empty() {
            let stored = Table::open(table).attributes().into_iter();
            columns.extend(
                stored
                    .filter(|column| column.generated == super::columns::Generated::No)
                    .map(|column| column.name),
            );
        }
        let columns: Vec<_> = columns.iter().map(|name| super::quote_identifier(name)).collect();
        let query =
            c_string(&format!("SELECT {} FROM ONLY {}", columns.join(", "), super::qualified_name(table)));
        let parsed = pg_sys::raw_parser(query.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        copy.query = nodes::iter::<pg_sys::RawStmt>(parsed).next().map_or(null_mut(), |raw| (*raw).stmt);
        (copy.relation, copy.attlist) = (null_mut(), null_mut());
        statement
    }
}

/// Runs a `COPY FROM` as the current role, with no regard to row security, and gives the number of rows.
/// `None` leaves it to the server, which then says what else stands in its way.
///
/// # Safety
/// The command is live, is a `COPY FROM`, and has locked this table.
pub(super) unsafe fn load(copy: &pg_sys::CopyStmt, table: Oid, text: *const c_char) -> Option<u64> {
    let source = if copy.is_program {
        pg_sys::ROLE_PG_EXECUTE_SERVER_PROGRAM
    } else {
        pg_sys::ROLE_PG_READ_SERVER_FILES
    };
    let table = Table::open(table);
    // SAFETY: the caller's promise. These are the steps of the server's own DoCopy, on a copy of the command.
    unsafe {
        let copy = &*nodes::copy(Memory::current(), std::ptr::from_ref(copy).cast_mut());
        let columns = pg_sys::CopyGetAttnums((*table.raw()).rd_att, table.raw(), copy.attlist).as_ref()?;
        let may_insert = |column: &pg_sys::ListCell| {
            let (number, insert) = (column.int_value as i16, pg_sys::ACL_INSERT as pg_sys::AclMode);
            pg_sys::pg_attribute_aclcheck(table.oid(), number, role::current(), insert)
                == pg_sys::AclResult::ACLCHECK_OK
        };
        let columns = std::slice::from_raw_parts(columns.elements, columns.length as usize);
        let is_allowed = (role::may_insert(table.oid()) || columns.iter().all(may_insert))
            && (copy.filename.is_null() || pg_sys::has_privs_of_role(role::current(), source.into()))
            && copy.whereClause.is_null()
            && statement::may_write();
        is_allowed.then_some(())?;
        let (parser, relation) = (pg_sys::make_parsestate(null_mut()), table.raw());
        (*parser).p_sourcetext = text;
        pg_sys::addRangeTableEntryForRelation(
            parser,
            relation,
            pg_sys::RowExclusiveLock as i32,
            null_mut(),
            false,
            false,
        );
        let rows = intact(|| {
            let state = BeginCopyFrom(
                parser,
                relation,
                null_mut(),
                copy.filename,
                copy.is_program,
                None,
                copy.attlist,
                copy.options,
            );
            let rows = CopyFrom(state);
            EndCopyFrom(state);
            rows
        });
        pg_sys::CommandCounterIncrement();
        Some(rows)
    }
}

/// # Safety
/// The statement is live.
pub(super) unsafe fn of<'a>(statement: *mut pg_sys::PlannedStmt) -> Option<&'a pg_sys::CopyStmt> {
    // SAFETY: the caller's promise.
    unsafe { nodes::cast::<pg_sys::CopyStmt>((*statement).utilityStmt, NodeTag::T_CopyStmt)?.as_ref() }
}
