//! DDL as event triggers meet it.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::boundary::intact;
use super::call::Call;
use super::function::Function;
use super::{datum, nodes, string};
use crate::error;

const CASCADE: pg_sys::DropBehavior::Type = pg_sys::DropBehavior::DROP_CASCADE;

/// What a command is about to do to a table, as far as row security cares.
pub enum Change {
    /// Row security is disabled, or no longer forced.
    LoosenRowSecurity(Oid),
    EnableRowSecurity(Oid),
    ForceRowSecurity(Oid),
    /// All triggers are disabled.
    DisableTriggers(Oid),
    /// One trigger, or all, are to fire unless `session_replication_role` is `replica`.
    EnableTriggers(Oid, Option<String>),
    /// A trigger is disabled, renamed or replaced.
    AlterTrigger(Oid, String),
    AlterPolicy(Oid, String),
    CreateTrigger(Oid, String),
    CreatePolicy(Oid, String),
    DropPolicy(Oid),
    AlterColumnType(Oid, String),
    RenameColumn(Oid, String),
    CreateIndex(Oid),
    CreateStatistics(Oid),
    ValidateConstraint(Oid, String),
    /// All rows of a table are moved, changed or examined. The text goes before the table's name in a message.
    UseAllRows(Oid, &'static str),
    /// So are all values of a type.
    UseAllValues(Oid),
    RefreshView(Oid),
    /// An `extension`, a `schema` or what a `role` owns is dropped, with all that depends on it.
    DropCascade(&'static str, String),
    /// A table is dropped, renamed or moved.
    VacateName(Oid),
    /// A schema is dropped or renamed. With no name, any table may be dropped.
    VacateSchema(Option<String>),
    /// With the old name and the new.
    RenameSchema(String, String),
}

/// The command for which an event trigger fired.
pub struct Command<'a> {
    /// `ddl_command_start`, `ddl_command_end`, `sql_drop` or `table_rewrite`.
    pub event: String,
    tag: pg_sys::CommandTag::Type,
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
            Some(Self { event: string(data.event), tag: data.tag, tree: data.parsetree, call: PhantomData })
        }
    }

    /// Such as `ALTER TABLE`.
    pub fn tag(&self) -> String {
        // SAFETY: the server gave the tag, and has a C string for each.
        unsafe { string(pg_sys::GetCommandTagName(self.tag)) }
    }

    /// The same at its start and its end, and different for any command that runs within it.
    pub fn id(&self) -> usize {
        self.tree.addr()
    }

    pub(super) fn statement<T>(&self, tag: NodeTag) -> Option<&T> {
        // SAFETY: the tree is live, and each caller pairs a type with its own tag.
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

    /// Whether the conditions of the policy that is about to be created or altered call a function whose name ends with these parts.
    pub fn policy_calls(&self, name: &[&str]) -> bool {
        let create = self.statement::<pg_sys::CreatePolicyStmt>(NodeTag::T_CreatePolicyStmt);
        let alter = self.statement::<pg_sys::AlterPolicyStmt>(NodeTag::T_AlterPolicyStmt);
        let conditions = (create.map(|create| [create.qual, create.with_check]))
            .or(alter.map(|alter| [alter.qual, alter.with_check]));
        let is_named = |call: *mut pg_sys::FuncCall| {
            // SAFETY: a function's name is a list of strings.
            let parts =
                unsafe { nodes::iter::<pg_sys::String>((*call).funcname).map(|part| string((*part).sval)) };
            let parts: Vec<_> = parts.collect();
            parts.iter().map(String::as_str).rev().take(name.len()).eq(name.iter().copied().rev())
        };
        // SAFETY: each is NULL or a part of the live tree, as the grammar made it.
        conditions.into_iter().flatten().any(|condition| unsafe {
            super::ddl::parts_of(condition)
                .into_iter()
                .filter_map(|part| nodes::cast(part, NodeTag::T_FuncCall))
                .any(is_named)
        })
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
                    OBJECT_COLUMN => vec![RenameColumn(table(rename.relation), string(rename.subname))],
                    // ALTER INDEX renames a table too.
                    OBJECT_TABLE | OBJECT_INDEX => vec![VacateName(table(rename.relation))],
                    OBJECT_SCHEMA => vec![
                        VacateSchema(Some(string(rename.subname))),
                        RenameSchema(string(rename.subname), string(rename.newname)),
                    ],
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
                    OBJECT_POLICY => {
                        let path = pg_sys::list_copy(name.cast());
                        let path = pg_sys::list_truncate(path, (*path).length - 1);
                        Some(DropPolicy(table(pg_sys::makeRangeVarFromNameList(path))))
                    }
                    _ => None,
                };
                let cascade = |name: *mut Node| {
                    let kind = match drop.removeType {
                        OBJECT_EXTENSION => "extension",
                        OBJECT_SCHEMA => "schema",
                        _ => return None,
                    };
                    (drop.behavior == CASCADE)
                        .then(|| DropCascade(kind, string((*name.cast::<pg_sys::String>()).sval)))
                };
                nodes::items(drop.objects)
                    .into_iter()
                    .flat_map(|name| [change(name), cascade(name)])
                    .flatten()
                    .collect()
            } else if let Some(drop) = self.statement::<pg_sys::DropOwnedStmt>(NodeTag::T_DropOwnedStmt) {
                let roles = nodes::items(drop.roles).into_iter().filter(|_| drop.behavior == CASCADE);
                let cascade = |role: *mut pg_sys::RoleSpec| {
                    DropCascade("role", super::role::name(pg_sys::get_rolespec_oid(role, true)))
                };
                roles.map(cascade).chain([VacateSchema(None)]).collect()
            } else if let Some(index) = self.statement::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt) {
                vec![CreateIndex(table(index.relation))]
            } else if let Some(create) = self.statement::<pg_sys::CreateStatsStmt>(NodeTag::T_CreateStatsStmt)
            {
                let names =
                    nodes::iter(create.relations).filter_map(|name| nodes::cast(name, NodeTag::T_RangeVar));
                names.map(|name| CreateStatistics(table(name))).collect()
            } else if let Some(view) =
                self.statement::<pg_sys::RefreshMatViewStmt>(NodeTag::T_RefreshMatViewStmt)
            {
                vec![RefreshView(table(view.relation))]
            } else if let Some(alter) = self.statement::<pg_sys::AlterEnumStmt>(NodeTag::T_AlterEnumStmt) {
                Vec::from_iter((!alter.oldVal.is_null()).then(|| UseAllValues(type_named(alter.typeName))))
            } else if let Some(alter) = self.statement::<pg_sys::AlterDomainStmt>(NodeTag::T_AlterDomainStmt)
            {
                // A constraint is added or validated.
                Vec::from_iter(
                    b"CV".contains(&(alter.subtype as u8)).then(|| UseAllValues(type_named(alter.typeName))),
                )
            } else {
                Vec::new()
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
/// `name` is a live list of names.
unsafe fn type_named(name: *mut pg_sys::List) -> Oid {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::LookupTypeNameOid(null_mut(), pg_sys::makeTypeNameFromNameList(name), true) }
}

/// Whether the error for a duplicate or a dangling key would quote it. Row security keeps the key out.
pub(super) fn quotes_keys() -> bool {
    super::role::bypasses_row_security(super::role::current())
}

/// Whether a constraint runs an expression on every row, or can fail and quote one.
///
/// # Safety
/// It is NULL or a live node.
unsafe fn examines_rows(constraint: *mut Node) -> bool {
    use pg_sys::ConstrType::*;
    // SAFETY: the caller's promise.
    unsafe {
        nodes::cast::<pg_sys::Constraint>(constraint, NodeTag::T_Constraint).map(|found| (*found).contype)
    }
    .is_some_and(|kind| {
        [CONSTR_CHECK, CONSTR_EXCLUSION].contains(&kind)
            || [CONSTR_PRIMARY, CONSTR_UNIQUE, CONSTR_FOREIGN].contains(&kind) && quotes_keys()
    })
}

/// # Safety
/// Both are parts of a live `ALTER TABLE`.
unsafe fn step_change(name: *mut pg_sys::RangeVar, step: &pg_sys::AlterTableCmd) -> Option<Change> {
    use pg_sys::AlterTableType;
    const VALIDATE: &str = "check a constraint on";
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
            AlterTableType::AT_EnableTrig => Change::EnableTriggers(table(name), Some(string(step.name))),
            AlterTableType::AT_EnableTrigAll | AlterTableType::AT_EnableTrigUser => {
                Change::EnableTriggers(table(name), None)
            }
            AlterTableType::AT_AlterColumnType => Change::AlterColumnType(table(name), string(step.name)),
            AlterTableType::AT_EnableRowSecurity => Change::EnableRowSecurity(table(name)),
            AlterTableType::AT_ForceRowSecurity => Change::ForceRowSecurity(table(name)),
            AlterTableType::AT_AttachPartition => Change::UseAllRows(table(name), "attach a partition to"),
            AlterTableType::AT_DetachPartition | AlterTableType::AT_DetachPartitionFinalize => {
                Change::UseAllRows(table(name), "detach a partition from")
            }
            AlterTableType::AT_AddInherit => Change::UseAllRows(table(step.def.cast()), "add a child to"),
            AlterTableType::AT_DropInherit => Change::UseAllRows(table(name), "remove a parent of"),
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            AlterTableType::AT_SetExpression => Change::UseAllRows(table(name), "recompute a column of"),
            AlterTableType::AT_ValidateConstraint => {
                Change::ValidateConstraint(table(name), string(step.name))
            }
            AlterTableType::AT_AddConstraint if examines_rows(step.def) => {
                Change::UseAllRows(table(name), VALIDATE)
            }
            AlterTableType::AT_AddColumn => {
                let (table, column) = (table(name), &*step.def.cast::<pg_sys::ColumnDef>());
                let is_checked = nodes::items(column.constraints).into_iter().any(|each| examines_rows(each));
                return (is_checked && pg_sys::get_attnum(table, column.colname) == 0)
                    .then_some(Change::UseAllRows(table, VALIDATE));
            }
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

/// Calls `cc.<function>(text)`, which returns a text that is not NULL, whoever may execute it.
pub fn ask_private(function: &str, text: &str) -> String {
    unsafe extern "C-unwind" {
        fn OidFunctionCall1Coll(function: Oid, collation: Oid, argument: Datum) -> Datum;
    }
    let function = Function::private(function, &[pg_sys::TEXTOID]);
    let function = function.filter(|function| function.signature().1 == pg_sys::TEXTOID);
    let Function(function) = function.unwrap_or_else(|| error::damaged_catalog("a function is missing"));
    let argument = datum::text(text.as_bytes());
    // SAFETY: the function has these types, and the server raises an error if it returns NULL.
    unsafe {
        let answer = intact(|| OidFunctionCall1Coll(function, pg_sys::DEFAULT_COLLATION_OID, argument));
        String::from_utf8_lossy(datum::bytes(answer)).into_owned()
    }
}
