//! A command that Citus may pass to its workers without the executor.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{nodes, string, utility};

pub enum Kind {
    Copies(Oid),
    Truncates(Vec<Oid>),
    Sets { name: String, value: String },
    Other,
}

pub struct Relayed<'a> {
    pub kind: Kind,
    /// Whether the client sent it, and no function.
    pub is_top_level: bool,
    /// All that came with it, and the part from its own start on.
    pub whole_text: &'a [u8],
    pub own_text: &'a [u8],
}

impl<'a> Relayed<'a> {
    /// # Safety
    /// These are the arguments of `ProcessUtility`, which last for `'a`.
    pub(super) unsafe fn new(
        statement: &'a pg_sys::PlannedStmt,
        text: *const c_char,
        context: pg_sys::ProcessUtilityContext::Type,
    ) -> Self {
        // SAFETY: the caller's promise.
        let (kind, whole_text) = unsafe { (kind(statement.utilityStmt), CStr::from_ptr(text).to_bytes()) };
        let own_text =
            usize::try_from(statement.stmt_location).ok().and_then(|start| whole_text.get(start..));
        let is_top_level = context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        Self { kind, is_top_level, whole_text, own_text: own_text.unwrap_or_default() }
    }
}

/// # Safety
/// `tree` is a live command.
unsafe fn kind(tree: *mut pg_sys::Node) -> Kind {
    // SAFETY: each pointer is a field of the tree, read as the type that the grammar gives it.
    unsafe {
        if let Some(copy) = nodes::cast::<pg_sys::CopyStmt>(tree, NodeTag::T_CopyStmt) {
            if (*copy).relation.is_null() {
                Kind::Other
            } else {
                Kind::Copies(utility::table((*copy).relation))
            }
        } else if let Some(truncate) = nodes::cast::<pg_sys::TruncateStmt>(tree, NodeTag::T_TruncateStmt) {
            let names = nodes::items((*truncate).relations);
            Kind::Truncates(names.into_iter().map(|name| utility::table(name)).collect())
        } else if let Some(set) = nodes::cast::<pg_sys::VariableSetStmt>(tree, NodeTag::T_VariableSetStmt) {
            let first = nodes::items((*set).args).first().copied();
            let constant = first.and_then(|first| nodes::cast::<pg_sys::A_Const>(first, NodeTag::T_A_Const));
            let text = constant.filter(|constant| (**constant).val.node.type_ == NodeTag::T_String);
            let value = text.map(|text| string((*text).val.sval.sval)).unwrap_or_default();
            Kind::Sets { name: string((*set).name), value }
        } else {
            Kind::Other
        }
    }
}
