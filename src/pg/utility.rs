//! DDL as event triggers meet it.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::boundary::intact;
use super::call::Call;
use super::function::Function;
use super::{datum, nodes, string};
use crate::error;

/// What a command is about to do to a table, as far as row security cares.
pub enum Change {
    /// Row security is disabled, or no longer forced.
    LoosenRowSecurity(Oid),
    /// All triggers are disabled.
    DisableTriggers(Oid),
    /// A trigger is disabled, renamed or replaced.
    AlterTrigger(Oid, String),
    AlterPolicy(Oid, String),
    CreateTrigger(Oid, String),
    CreatePolicy(Oid, String),
    AlterColumnType(Oid, String),
    /// A table is dropped, renamed or moved.
    VacateName(Oid),
    /// A schema is dropped or renamed. With no name, any table may be dropped.
    VacateSchema(Option<String>),
}

/// The command for which an event trigger fired.
pub struct Command<'a> {
    /// `ddl_command_start`, `ddl_command_end` or `sql_drop`.
    pub event: String,
    tree: *mut Node,
    call: PhantomData<Call<'a>>,
}

impl<'a> Command<'a> {
    /// `None` unless the call is that of an event trigger.
    pub fn of(call: Call<'a>) -> Option<Self> {
        // SAFETY: a call's context is NULL or a node, and an event's data lasts as long as the call.
        unsafe {
            let data = &*nodes::cast::<pg_sys::EventTriggerData>(
                (*call.raw()).context,
                NodeTag::T_EventTriggerData,
            )?;
            Some(Self { event: string(data.event), tree: data.parsetree, call: PhantomData })
        }
    }

    fn statement<T>(&self, tag: NodeTag) -> Option<&T> {
        // SAFETY: the tree is live, and each caller in this file pairs a type with its own tag.
        unsafe { nodes::cast::<T>(self.tree, tag)?.as_ref() }
    }

    pub fn alters_table(&self) -> bool {
        self.statement::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt).is_some()
    }

    /// The function of the trigger that is being created, as the command names it.
    pub fn trigger_function(&self) -> Option<String> {
        let create = self.statement::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt)?;
        // SAFETY: it is a list of names, and the server gives a C string.
        Some(unsafe { string(pg_sys::NameListToString(create.funcname)) })
    }

    /// Whether the conditions of the policy that is about to be created call a function whose name ends with these parts.
    pub fn policy_calls(&self, name: &[&str]) -> bool {
        let Some(create) = self.statement::<pg_sys::CreatePolicyStmt>(NodeTag::T_CreatePolicyStmt) else {
            return false;
        };
        let call = format!(r#""{}") :args"#, name.join(r#"" ""#));
        // SAFETY: each is NULL or a part of the live tree, and the server gives a C string.
        let text = |condition: *mut Node| unsafe { string(pg_sys::nodeToString(condition.cast())) };
        [create.qual, create.with_check].into_iter().any(|condition| text(condition).contains(&call))
    }

    /// Makes the policy that is about to be created restrictive.
    pub fn restrict_policy(&self) {
        // SAFETY: the tree is live and has this type, and the command goes on to read it.
        unsafe {
            if let Some(create) =
                nodes::cast::<pg_sys::CreatePolicyStmt>(self.tree, NodeTag::T_CreatePolicyStmt)
            {
                (*create).permissive = false;
            }
        }
    }

    /// Names are resolved with no lock. One that does not exist gives `Oid::INVALID`.
    pub fn changes(&self) -> Vec<Change> {
        use Change::*;
        use pg_sys::ObjectType::*;
        // SAFETY: every pointer is a field of the live parse tree, read as the type that the grammar gives it.
        unsafe {
            if let Some(alter) = self.statement::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt) {
                let steps = nodes::items::<pg_sys::AlterTableCmd>(alter.cmds);
                steps.into_iter().filter_map(|step| step_change(alter.relation, &*step)).collect()
            } else if let Some(alter) = self.statement::<pg_sys::AlterPolicyStmt>(NodeTag::T_AlterPolicyStmt)
            {
                vec![AlterPolicy(table(alter.table), string(alter.policy_name))]
            } else if let Some(create) =
                self.statement::<pg_sys::CreatePolicyStmt>(NodeTag::T_CreatePolicyStmt)
            {
                vec![CreatePolicy(table(create.table), string(create.policy_name))]
            } else if let Some(create) = self.statement::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt) {
                let change = if create.replace { AlterTrigger } else { CreateTrigger };
                vec![change(table(create.relation), string(create.trigname))]
            } else if let Some(rename) = self.statement::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt) {
                match rename.renameType {
                    OBJECT_POLICY => vec![AlterPolicy(table(rename.relation), string(rename.subname))],
                    OBJECT_TRIGGER => vec![AlterTrigger(table(rename.relation), string(rename.subname))],
                    // ALTER INDEX renames a table too.
                    OBJECT_TABLE | OBJECT_INDEX => vec![VacateName(table(rename.relation))],
                    OBJECT_SCHEMA => vec![VacateSchema(Some(string(rename.subname)))],
                    _ => Vec::new(),
                }
            } else if let Some(moved) =
                self.statement::<pg_sys::AlterObjectSchemaStmt>(NodeTag::T_AlterObjectSchemaStmt)
            {
                Vec::from_iter((moved.objectType == OBJECT_TABLE).then(|| VacateName(table(moved.relation))))
            } else if let Some(drop) = self.statement::<pg_sys::DropStmt>(NodeTag::T_DropStmt) {
                let change = |name: *mut Node| match drop.removeType {
                    OBJECT_TABLE => Some(VacateName(table(pg_sys::makeRangeVarFromNameList(name.cast())))),
                    OBJECT_SCHEMA => Some(VacateSchema(Some(string((*name.cast::<pg_sys::String>()).sval)))),
                    _ => None,
                };
                nodes::items(drop.objects).into_iter().filter_map(change).collect()
            } else {
                Vec::from_iter(
                    self.statement::<pg_sys::DropOwnedStmt>(NodeTag::T_DropOwnedStmt)
                        .map(|_| VacateSchema(None)),
                )
            }
        }
    }
}

/// # Safety
/// `name` is live.
pub(super) unsafe fn table(name: *mut pg_sys::RangeVar) -> Oid {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::RangeVarGetRelidExtended(name, 0, pg_sys::RVROption::RVR_MISSING_OK, None, null_mut()) }
}

/// # Safety
/// Both are parts of a live `ALTER TABLE`.
unsafe fn step_change(name: *mut pg_sys::RangeVar, step: &pg_sys::AlterTableCmd) -> Option<Change> {
    use pg_sys::AlterTableType;
    // SAFETY: the caller's promise.
    unsafe {
        Some(match step.subtype {
            AlterTableType::AT_DisableRowSecurity | AlterTableType::AT_NoForceRowSecurity => {
                Change::LoosenRowSecurity(table(name))
            }
            AlterTableType::AT_DisableTrigAll | AlterTableType::AT_DisableTrigUser => {
                Change::DisableTriggers(table(name))
            }
            AlterTableType::AT_DisableTrig | AlterTableType::AT_EnableReplicaTrig => {
                Change::AlterTrigger(table(name), string(step.name))
            }
            AlterTableType::AT_AlterColumnType => Change::AlterColumnType(table(name), string(step.name)),
            _ => return None,
        })
    }
}

/// Whether `CREATE EXTENSION` or its update is running a script.
pub fn in_extension_script() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::creating_extension }
}

/// Calls `cc.<function>(oid, text, text)`, which returns void, whoever may execute it.
pub fn call_private(function: &str, relation: Oid, texts: [&str; 2]) {
    unsafe extern "C-unwind" {
        fn OidFunctionCall3Coll(
            function: Oid,
            collation: Oid,
            first: Datum,
            second: Datum,
            third: Datum,
        ) -> Datum;
    }
    let function = Function::private(function, &[pg_sys::OIDOID, pg_sys::TEXTOID, pg_sys::TEXTOID]);
    let Function(function) = function.unwrap_or_else(|| error::damaged_catalog("a function is missing"));
    let ([first, second], relation) = (texts.map(|text| datum::text(text.as_bytes())), relation.into());
    // SAFETY: the function was looked up by the types of these arguments.
    unsafe {
        intact(|| OidFunctionCall3Coll(function, pg_sys::DEFAULT_COLLATION_OID, relation, first, second))
    };
}
