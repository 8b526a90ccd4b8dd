//! Which tables a command can affect, decided from its text and a probe of `pg_policy`.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, Node, NodeTag, Oid};

use super::boundary::intact;
use super::expr::Expr;
use super::heap::Table;
use super::memory::Arena;
use super::utility::{Change, Command, quotes_keys, table};
use super::value::Value;
use super::{nodes, role, string, system};

/// The tables to which a command might give a new way in.
pub enum Scope {
    Tables(Vec<Oid>),
    /// It makes a new view of this name that reads these tables, or a function that runs with its caller's rights.
    /// If that `calls` functions, it can also lead a materialized view or a definer function to any other table.
    Plain {
        name: String,
        reads: Vec<Oid>,
        calls: bool,
    },
    /// It is about views, rules or functions, and can lead to any table.
    Everything,
}

impl Command<'_> {
    /// For the start of a command.
    pub fn scope(&self) -> Scope {
        use NodeTag::*;
        use pg_sys::ObjectType::*;
        let is_routine = |kind| [OBJECT_FUNCTION, OBJECT_PROCEDURE, OBJECT_ROUTINE].contains(&kind);
        let everything_if = |is_so: bool| if is_so { Scope::Everything } else { Scope::Tables(Vec::new()) };
        // SAFETY: every pointer is a field of the live parse tree, read as the type that the grammar gives it.
        unsafe {
            if let Some(alter) = self.statement::<pg_sys::AlterTableStmt>(T_AlterTableStmt) {
                let linked = nodes::items(alter.cmds).into_iter().filter_map(|step| linked_table(&*step));
                relations([alter.relation].into_iter().chain(linked))
            } else if let Some(create) = self.statement::<pg_sys::CreateStmt>(T_CreateStmt) {
                relations(nodes::items(create.inhRelations))
            } else if let Some(create) = self.statement::<pg_sys::CreateTableAsStmt>(T_CreateTableAsStmt) {
                everything_if(create.objtype == OBJECT_MATVIEW)
            } else if let Some(create) = self.statement::<pg_sys::CreateSchemaStmt>(T_CreateSchemaStmt) {
                everything_if(!create.schemaElts.is_null())
            } else if let Some(view) = self.statement::<pg_sys::ViewStmt>(T_ViewStmt) {
                let parts = parts_of(view.query);
                let calls = parts.iter().any(|part| pgrx::is_a(*part, T_FuncCall));
                match relations(parts.into_iter().filter_map(|part| nodes::cast(part, T_RangeVar))) {
                    Scope::Tables(reads) if table(view.view) == Oid::INVALID => {
                        Scope::Plain { name: string((*view.view).relname), reads, calls }
                    }
                    _ => Scope::Everything,
                }
            } else if let Some(create) = self.statement::<pg_sys::CreateFunctionStmt>(T_CreateFunctionStmt) {
                function_with(create.options)
            } else if let Some(alter) = self.statement::<pg_sys::AlterFunctionStmt>(T_AlterFunctionStmt) {
                function_with(alter.actions)
            } else if let Some(grant) = self.statement::<pg_sys::GrantStmt>(T_GrantStmt) {
                let is_on_tables = grant.is_grant && grant.objtype == OBJECT_TABLE;
                if is_on_tables && grant.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT {
                    Scope::Tables(nodes::items(grant.objects).into_iter().map(|name| table(name)).collect())
                } else {
                    everything_if(is_on_tables)
                }
            } else if let Some(rename) = self.statement::<pg_sys::RenameStmt>(T_RenameStmt) {
                if rename.relation.is_null() {
                    everything_if(rename.renameType == OBJECT_SCHEMA || is_routine(rename.renameType))
                } else {
                    relations([rename.relation])
                }
            } else if let Some(moved) =
                self.statement::<pg_sys::AlterObjectSchemaStmt>(T_AlterObjectSchemaStmt)
            {
                relations(Some(moved.relation).filter(|name| !name.is_null()))
            } else if let Some(given) = self.statement::<pg_sys::AlterOwnerStmt>(T_AlterOwnerStmt) {
                everything_if(is_routine(given.objectType))
            } else if self.statement::<pg_sys::DropStmt>(T_DropStmt).is_some_and(|drop| {
                is_routine(drop.removeType) && drop.behavior == pg_sys::DropBehavior::DROP_CASCADE
            }) || [T_RuleStmt, T_CreateForeignTableStmt, T_ImportForeignSchemaStmt]
                .into_iter()
                .any(|tag| self.statement::<Node>(tag).is_some())
            {
                Scope::Everything
            } else {
                let of_policy = |change| match change {
                    Change::CreatePolicy(table, _)
                    | Change::AlterPolicy(table, _)
                    | Change::DropPolicy(table) => Some(table),
                    _ => None,
                };
                Scope::Tables(self.changes().into_iter().filter_map(of_policy).collect())
            }
        }
    }

    /// Waits for whoever is protecting a table that the command is about to lock, so that it is judged by the outcome.
    pub fn await_tables(&self) {
        let named = match self.scope() {
            _ if self.statement::<Node>(NodeTag::T_GrantStmt).is_some() => Vec::new(),
            Scope::Tables(tables) | Scope::Plain { reads: tables, .. } => tables,
            Scope::Everything => Vec::new(),
        };
        for table in named.into_iter().filter(|table| *table != Oid::INVALID) {
            with_shared_lock(table, || ());
        }
        self.changes().iter().for_each(lock_for);
    }

    /// Whether it gives an object another name or schema.
    pub fn renames(&self) -> bool {
        self.statement::<Node>(NodeTag::T_AlterObjectSchemaStmt).is_some()
            || self
                .statement::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt)
                .is_some_and(|rename| rename.renameType != pg_sys::ObjectType::OBJECT_COLUMN)
    }

    /// Whether it is about to build an index on a table that could show a row, by failing on it or by passing it to
    /// a user's function.
    pub fn builds_telling_index(&self, on: Oid) -> bool {
        unsafe extern "C-unwind" {
            fn transformIndexStmt(
                table: Oid,
                statement: *mut pg_sys::IndexStmt,
                text: *const c_char,
            ) -> *mut pg_sys::IndexStmt;
        }
        let Some(index) = self.statement::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt) else { return false };
        let (table, arena) = (Table::open(on), Arena::default());
        let memory = arena.memory();
        // SAFETY: the statement is live and its table is locked. Only a copy is analysed, whose parts are expressions.
        memory.enter(|| unsafe {
            if index.if_not_exists
                && pg_sys::get_relname_relid(index.idxname, table.class().relnamespace) != Oid::INVALID
            {
                return false;
            }
            if index.unique && quotes_keys() {
                return true;
            }
            let copy = nodes::copy(memory, std::ptr::from_ref(index).cast_mut());
            let index = &*intact(|| transformIndexStmt(on, copy, c"".as_ptr()));
            let keys =
                nodes::items::<pg_sys::IndexElem>(index.indexParams).into_iter().map(|key| (*key).expr);
            keys.chain([index.whereClause])
                .filter_map(|node| Expr::new(memory, node))
                .any(|expression| expression.can_fail(true))
        })
    }

    /// The same for statistics, whose expressions `ANALYZE` computes on a sample of all rows.
    pub fn makes_telling_statistics(&self, on: Oid) -> bool {
        unsafe extern "C-unwind" {
            fn transformStatsStmt(
                table: Oid,
                statement: *mut pg_sys::CreateStatsStmt,
                text: *const c_char,
            ) -> *mut pg_sys::CreateStatsStmt;
        }
        let Some(create) = self.statement::<pg_sys::CreateStatsStmt>(NodeTag::T_CreateStatsStmt) else {
            return false;
        };
        let (table, arena) = (Table::open(on), Arena::default());
        let memory = arena.memory();
        // SAFETY: the statement is live and its table is locked. Only a copy is analysed, whose parts are expressions.
        memory.enter(|| unsafe {
            if create.if_not_exists
                && pg_sys::get_statistics_object_oid(create.defnames, true) != Oid::INVALID
            {
                return false;
            }
            let (copy, table) = (nodes::copy(memory, std::ptr::from_ref(create).cast_mut()), table.oid());
            let create = &*intact(|| transformStatsStmt(table, copy, c"".as_ptr()));
            nodes::iter::<pg_sys::StatsElem>(create.exprs)
                .filter_map(|element| Expr::new(memory, (*element).expr))
                .any(|expression| expression.can_fail(true))
        })
    }
}

/// The lock is not kept, since two commands that then needed a stronger one would wait for each other.
fn with_shared_lock<R>(table: Oid, work: impl FnOnce() -> R) -> R {
    // SAFETY: any number can be locked, whether or not it is still a table's.
    unsafe { pg_sys::LockRelationOid(table, pg_sys::AccessShareLock as i32) };
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::UnlockRelationOid(table, pg_sys::AccessShareLock as i32) };
    result
}

/// For a change that can only be judged beforehand, takes the lock that the server is about to. Whoever is using the
/// table now may yet protect it.
fn lock_for(change: &Change) {
    let (table, lock) = match *change {
        Change::VacateName(table) | Change::LoosenRowSecurity(table) => (table, pg_sys::AccessExclusiveLock),
        Change::DisableTriggers(table) => (table, pg_sys::ShareRowExclusiveLock),
        _ => return,
    };
    let may_lock = || {
        // SAFETY: these are lookups by number, of a table that is there. Opening it would keep a lock.
        matches!(system::kind_of(table), Some(pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE))
            && unsafe {
                #[cfg(feature = "pg15")]
                let is_owner = pg_sys::pg_class_ownercheck(table, role::current());
                #[cfg(not(feature = "pg15"))]
                let is_owner = pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, role::current());
                // To drop a partition, the server locks its parent first.
                is_owner
                    && !(matches!(change, Change::VacateName(_)) && pg_sys::get_rel_relispartition(table))
            }
    };
    if table != Oid::INVALID && with_shared_lock(table, may_lock) {
        // SAFETY: any number can be locked.
        unsafe { pg_sys::LockRelationOid(table, lock as i32) };
    }
}

/// # Safety
/// The names are live.
unsafe fn relations(names: impl IntoIterator<Item = *mut pg_sys::RangeVar>) -> Scope {
    // SAFETY: the caller's promise.
    let tables: Vec<_> = names.into_iter().map(|name| unsafe { table(name) }).collect();
    // SAFETY: a lookup by number, which may find nothing.
    let is_no_table = |table: &Oid| b"vmf".contains(&(unsafe { pg_sys::get_rel_relkind(*table) } as u8));
    if tables.iter().any(is_no_table) { Scope::Everything } else { Scope::Tables(tables) }
}

/// All the nodes of a query.
///
/// # Safety
/// It is live, and as the grammar made it.
pub(super) unsafe fn parts_of(query: *mut Node) -> Vec<*mut Node> {
    type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
        fn raw_expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    }
    unsafe extern "C-unwind" fn note(node: *mut Node, pending: *mut c_void) -> bool {
        // SAFETY: the context is the vector below, which nothing else borrows meanwhile.
        unsafe { (*pending.cast::<Vec<*mut Node>>()).push(node) };
        false
    }
    let (mut pending, mut parts) = (vec![query], Vec::new());
    while let Some(node) = pending.pop() {
        let context = (&raw mut pending).cast();
        // SAFETY: the caller's promise covers every node below, each of which may be NULL.
        unsafe { intact(|| raw_expression_tree_walker(node, note, context)) };
        parts.push(node);
    }
    parts
}

/// # Safety
/// `options` is the live list of a function's options.
unsafe fn function_with(options: *mut pg_sys::List) -> Scope {
    // SAFETY: the caller's promise, and each option has a name.
    let mut names = unsafe {
        nodes::items::<pg_sys::DefElem>(options).into_iter().map(|option| string((*option).defname))
    };
    if names.any(|name| name == "security" || name == "leakproof") {
        Scope::Everything
    } else {
        Scope::Plain { name: String::new(), reads: Vec::new(), calls: true }
    }
}

/// The partition that a step of `ALTER TABLE` attaches, or the parent that it adds.
///
/// # Safety
/// The step is live.
unsafe fn linked_table(step: &pg_sys::AlterTableCmd) -> Option<*mut pg_sys::RangeVar> {
    match step.subtype {
        AlterTableType::AT_AttachPartition => {
            // SAFETY: the grammar gives this step such a node.
            Some(unsafe { (*step.def.cast::<pg_sys::PartitionCmd>()).name })
        }
        AlterTableType::AT_AddInherit => Some(step.def.cast()),
        _ => None,
    }
}

/// Whether a `pg_ddl_command` makes one table a partition or a child of another.
pub fn links_tables(command: Value<'_>) -> bool {
    // SAFETY: only the server can make a value of this type, which points to a command that it has collected.
    // Its parse tree is NULL or a node.
    command.of().oid() == pg_sys::PG_DDL_COMMANDOID
        && unsafe {
            let tree = (*command.datum().cast_mut_ptr::<pg_sys::CollectedCommand>()).parsetree;
            let links = |step: *mut pg_sys::AlterTableCmd| linked_table(&*step).is_some();
            nodes::cast::<pg_sys::CreateStmt>(tree, NodeTag::T_CreateStmt)
                .is_some_and(|create| !(*create).inhRelations.is_null())
                || nodes::cast::<pg_sys::AlterTableStmt>(tree, NodeTag::T_AlterTableStmt)
                    .is_some_and(|alter| nodes::items((*alter).cmds).into_iter().any(links))
        }
}

/// Whether a table has a policy whose name starts so. The table is not locked, since the command may need more.
pub fn has_policy_named(table: Oid, prefix: &str) -> bool {
    let (pg_policy, by_table_and_name, polname, polrelid) = (3256, 3258, 2, 3);
    let (policies, mut key, mut found) =
        (Table::open(pg_policy.into()), pg_sys::ScanKeyData::default(), false);
    // SAFETY: the catalog is open throughout, the key has its column's type, and a name is a C string that is
    // never NULL.
    unsafe {
        let strategy = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(&mut key, polrelid, strategy, pg_sys::F_OIDEQ.into(), table.into());
        let scan = pg_sys::systable_beginscan(
            policies.raw(),
            by_table_and_name.into(),
            true,
            null_mut(),
            1,
            &mut key,
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let name = pg_sys::heap_getattr(tuple, polname, (*policies.raw()).rd_att, &mut false);
            found |= CStr::from_ptr(name.cast_mut_ptr()).to_bytes().starts_with(prefix.as_bytes());
        }
        pg_sys::systable_endscan(scan);
    }
    found
}
