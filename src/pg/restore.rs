//! What the server can tell of a restore, or of a subscription's first copy.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::call::Call;
use super::heap::Table;
use super::{nodes, snapshot, string, utility};

/// Whether the session began as every script of `pg_dump` does, whatever a running function has set since.
pub fn is_restoring() -> bool {
    // SAFETY: a backend has one thread.
    let checks_bodies = unsafe { pg_sys::check_function_bodies };
    !checks_bodies && !utility::in_extension_script() && matches!(session_search_path().as_str(), "" | "\"\"")
}

fn session_search_path() -> String {
    // SAFETY: the setting is built in, and is a C string. So is each value that a function's SET clause has set aside.
    unsafe {
        #[cfg(not(feature = "pg15"))]
        let setting = pg_sys::find_option(c"search_path".as_ptr(), false, true, 0).as_ref();
        #[cfg(feature = "pg15")]
        let setting =
            std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize)
                .iter()
                .map(|setting| &**setting)
                .find(|setting| CStr::from_ptr(setting.name) == c"search_path");
        let (mut path, mut level) =
            (pg_sys::namespace_search_path, setting.and_then(|setting| setting.stack.as_ref()));
        while let Some(saved) = level.filter(|level| level.state == pg_sys::GucStackState::GUC_SAVE) {
            (path, level) = (saved.prior.val.stringval, saved.prev.as_ref());
        }
        string(path)
    }
}

/// Whether the client's statement is a `COPY`.
pub fn is_copying() -> bool {
    // SAFETY: the active portal is NULL or live.
    unsafe { pg_sys::ActivePortal.as_ref() }
        .is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_COPY)
}

/// The columns that it names, if so.
pub fn copied_columns() -> Option<Vec<String>> {
    // SAFETY: the active portal is NULL or live, its list holds plans, and a `COPY` lists names.
    unsafe {
        let copy =
            nodes::iter(pg_sys::ActivePortal.as_ref()?.stmts).find_map(|plan| super::copy::of(plan))?;
        Some(nodes::iter::<pg_sys::String>(copy.attlist).map(|name| string((*name).sval)).collect())
    }
}

/// Whether the call is that of a trigger on `INSERT`, which `COPY` fires too.
pub fn inserts(call: Call<'_>) -> bool {
    // SAFETY: a call's context is NULL or a node that outlives it.
    unsafe {
        nodes::cast::<pg_sys::TriggerData>((*call.raw()).context, NodeTag::T_TriggerData).is_some_and(
            |event| (*event).tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_INSERT,
        )
    }
}

pub fn is_superuser() -> bool {
    // SAFETY: a lookup of the current role.
    unsafe { pg_sys::superuser() }
}

/// Whether this process copies or applies for a subscription.
pub fn is_subscription_worker() -> bool {
    // SAFETY: this reads the backend's own state.
    unsafe { pg_sys::IsLogicalWorker() }
}

/// `pg_subscription_rel`, as the active snapshot sees it.
pub struct SubscribedTables(Table);

impl SubscribedTables {
    /// `None` if the database has never subscribed to a table.
    pub fn open() -> Option<Self> {
        let table = Table::open(6102.into());
        (table.pages() > 0).then_some(Self(table))
    }

    /// Whether the first copy of a table has finished. `None` if no subscription has it.
    pub fn is_copied(&self, table: Oid) -> Option<bool> {
        let (index, srrelid, srsubstate) = (6117.into(), 2, 3);
        let (mut key, mut is_copied) = (pg_sys::ScanKeyData::default(), None);
        // SAFETY: the catalog is open throughout, srrelid is an oid, and srsubstate is a "char" that is never NULL.
        unsafe {
            let equal = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(&mut key, srrelid, equal, pg_sys::F_OIDEQ.into(), table.into());
            let scan = pg_sys::systable_beginscan(self.0.raw(), index, true, snapshot::active(), 1, &mut key);
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                let state = pg_sys::heap_getattr(tuple, srsubstate, (*self.0.raw()).rd_att, &mut false);
                is_copied = Some(is_copied != Some(false) && b"sr".contains(&(state.value() as u8)));
            }
            pg_sys::systable_endscan(scan);
        }
        is_copied
    }
}

/// A number that changes whenever a table joins or leaves a subscription, or its copy moves on.
#[inline]
pub fn subscription_changes() -> u64 {
    static CHANGES: AtomicU64 = AtomicU64::new(0);
    extern "C-unwind" fn count(_argument: Datum, _cache: i32, _hash: u32) {
        CHANGES.fetch_add(1, Relaxed);
    }
    if CHANGES.load(Relaxed) == 0 {
        let cache = pg_sys::SysCacheIdentifier::SUBSCRIPTIONRELMAP as i32;
        // SAFETY: the callback ignores its arguments, cannot fail, and lives as long as the process.
        unsafe { pg_sys::CacheRegisterSyscacheCallback(cache, Some(count), Datum::null()) };
        CHANGES.fetch_add(1, Relaxed);
    }
    CHANGES.load(Relaxed)
}

/// The function that a command creates in this schema, if the call is an event trigger's and the command says so.
pub fn function_created_in(call: Call<'_>, schema: &str) -> Option<String> {
    // SAFETY: a call's context is NULL or a node, an event's tree is live, and a function's name is a list of strings.
    unsafe {
        let event =
            nodes::cast::<pg_sys::EventTriggerData>((*call.raw()).context, NodeTag::T_EventTriggerData)?;
        let create =
            nodes::cast::<pg_sys::CreateFunctionStmt>((*event).parsetree, NodeTag::T_CreateFunctionStmt)?;
        let [of, name] = nodes::items::<pg_sys::String>((*create).funcname)[..] else { return None };
        (string((*of).sval) == schema).then(|| string((*name).sval))
    }
}

/// The command that an event trigger is about to let run. The server runs it as these methods leave it.
pub struct Upcoming<'a>(*mut Node, PhantomData<Call<'a>>);

impl<'a> Upcoming<'a> {
    /// `None` unless the call is that of a trigger on `ddl_command_start`.
    pub fn of(call: Call<'a>) -> Option<Self> {
        // SAFETY: a call's context is NULL or a node, and an event's data lasts as long as the call.
        unsafe {
            let event = (*call.raw()).context;
            let event = &*nodes::cast::<pg_sys::EventTriggerData>(event, NodeTag::T_EventTriggerData)?;
            (CStr::from_ptr(event.event) == c"ddl_command_start")
                .then_some(Self(event.parsetree, PhantomData))
        }
    }

    /// Takes `DISABLE TRIGGER ALL`, `ENABLE TRIGGER ALL` and their `USER` forms out of an `ALTER TABLE` on a table
    /// of this schema.
    pub fn keep_triggers_in(&self, schema: &str) {
        use pg_sys::AlterTableType::*;
        // SAFETY: every pointer is a field of the live parse tree, which is this command's own copy.
        unsafe {
            let Some(alter) = nodes::cast::<pg_sys::AlterTableStmt>(self.0, NodeTag::T_AlterTableStmt) else {
                return;
            };
            let name = (*alter).relation;
            let is_in_schema = || {
                let table = utility::table(name);
                table != Oid::INVALID && super::schema_name(pg_sys::get_rel_namespace(table)) == schema
            };
            for step in nodes::items::<pg_sys::AlterTableCmd>((*alter).cmds) {
                let switches = [AT_DisableTrigAll, AT_DisableTrigUser, AT_EnableTrigAll, AT_EnableTrigUser];
                if switches.contains(&(*step).subtype) && is_in_schema() {
                    (*alter).cmds = pg_sys::list_delete_ptr((*alter).cmds, step.cast());
                }
            }
        }
    }

    /// If this drops just that extension, with no `CASCADE`, and `is_kept` says so, makes it drop nothing.
    pub fn keep_extension(&self, name: &str, is_kept: impl FnOnce() -> bool) {
        // SAFETY: as above. An extension is named by a string.
        unsafe {
            if let Some(drop) = nodes::cast::<pg_sys::DropStmt>(self.0, NodeTag::T_DropStmt)
                && (*drop).removeType == pg_sys::ObjectType::OBJECT_EXTENSION
                && (*drop).behavior == pg_sys::DropBehavior::DROP_RESTRICT
                && let [only] = nodes::items::<pg_sys::String>((*drop).objects)[..]
                && string((*only).sval) == name
                && is_kept()
            {
                (*drop).objects = null_mut();
            }
        }
    }
}
