//! The commands that an event trigger is told of.

use pgrx::pg_sys::{self, AlterTableType, NodeTag};

use super::nodes;
use super::value::Value;

/// Whether a `pg_ddl_command` makes one table a partition or a child of another.
pub fn links_tables(command: Value<'_>) -> bool {
    // SAFETY: only the server can make a value of this type, which points to a command that it has collected.
    // Its parse tree is NULL or a node.
    command.of().oid() == pg_sys::PG_DDL_COMMANDOID
        && unsafe {
            let tree = (*command.datum().cast_mut_ptr::<pg_sys::CollectedCommand>()).parsetree;
            let links = |step: *mut pg_sys::AlterTableCmd| {
                [AlterTableType::AT_AttachPartition, AlterTableType::AT_AddInherit].contains(&(*step).subtype)
            };
            nodes::cast::<pg_sys::CreateStmt>(tree, NodeTag::T_CreateStmt)
                .is_some_and(|create| !(*create).inhRelations.is_null())
                || nodes::cast::<pg_sys::AlterTableStmt>(tree, NodeTag::T_AlterTableStmt)
                    .is_some_and(|alter| nodes::items((*alter).cmds).into_iter().any(links))
        }
}
