//! `EXPLAIN ANALYZE` of a command that creates a relation, for which the server fires no event trigger.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, CreateTableAsStmt, Node, NodeTag, ObjectAddress, Oid};

use crate::pg::boundary::intact;
use crate::pg::memory::Memory;
use crate::pg::{nodes, string};

unsafe extern "C-unwind" {
    fn EventTriggerDDLCommandStart(command: *mut Node);
    fn EventTriggerDDLCommandEnd(command: *mut Node);
}

/// The `CREATE TABLE AS`, `SELECT INTO` or `CREATE MATERIALIZED VIEW` that this is about to carry out.
///
/// # Safety
/// The statement is live, and has been analysed.
pub(super) unsafe fn creation(explain: &pg_sys::ExplainStmt) -> Option<*mut CreateTableAsStmt> {
    // SAFETY: the caller's promise. Each node is cast by its tag, and an option has a name.
    unsafe {
        let is_analyze = |option: &*mut pg_sys::DefElem| string((**option).defname) == "analyze";
        nodes::iter(explain.options).filter(is_analyze).last().filter(|last| pg_sys::defGetBoolean(*last))?;
        let command = (*nodes::cast::<pg_sys::Query>(explain.query, NodeTag::T_Query)?).utilityStmt;
        let Some(execute) = nodes::cast::<pg_sys::ExecuteStmt>(command, NodeTag::T_ExecuteStmt) else {
            return nodes::cast(command, NodeTag::T_CreateTableAsStmt);
        };
        let prepared = pg_sys::FetchPreparedStatement((*execute).name, false).as_ref()?;
        let query = (*prepared.plansource).raw_parse_tree.as_ref()?.stmt;
        let first = nodes::cast::<pg_sys::SelectStmt>(query, NodeTag::T_SelectStmt)?;
        let first = std::iter::successors(first.as_ref(), |select| select.larg.as_ref()).last()?;
        let memory = Memory::current();
        (!first.intoClause.is_null()).then(|| {
            memory.place(CreateTableAsStmt {
                type_: NodeTag::T_CreateTableAsStmt,
                query: nodes::copy(memory, query),
                into: nodes::copy(memory, first.intoClause),
                objtype: pg_sys::ObjectType::OBJECT_TABLE,
                is_select_into: true,
                if_not_exists: false,
            })
        })
    }
}

/// Runs `explain` between the event triggers that the command would fire by itself.
///
/// # Safety
/// The command is live, and `explain` is as [`intact`] requires.
pub(super) unsafe fn run(command: *mut CreateTableAsStmt, explain: impl FnOnce() + Copy) {
    // SAFETY: the caller's promise. These are the server's own steps around a command, and its state for the event
    // triggers ends on every path.
    unsafe {
        let name = (*(*command).into).rel;
        let find = || pg_sys::get_relname_relid((*name).relname, pg_sys::RangeVarGetCreationNamespace(name));
        let has_state = pg_sys::EventTriggerBeginCompleteQuery();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            intact(|| EventTriggerDDLCommandStart(command.cast()));
            let is_new = find() == Oid::INVALID;
            intact(explain);
            pg_sys::CommandCounterIncrement();
            if is_new {
                let made =
                    ObjectAddress { classId: pg_sys::RelationRelationId, objectId: find(), objectSubId: 0 };
                pg_sys::EventTriggerCollectSimpleCommand(made, ObjectAddress::default(), command.cast());
            }
            intact(|| EventTriggerDDLCommandEnd(command.cast()));
        }));
        if has_state {
            pg_sys::EventTriggerEndCompleteQuery();
        }
        outcome.unwrap_or_else(|payload| resume_unwind(payload));
    }
}
