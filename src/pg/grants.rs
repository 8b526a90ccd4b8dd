//! Lets GRANT and REVOKE name a public function by the arguments that it had in an earlier release.
//!
//! Dumps and migrations do. Without this a restore would stop at such a statement or, worse, go on without a revoke.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, ObjectType, ObjectWithArgs, Oid};
use pgrx::{is_a, pg_extern};

use super::function::Function;
use super::memory::Memory;
use super::nodes;

/// The event trigger at the start of GRANT and REVOKE.
#[pg_extern(sql = false)]
fn complete_signatures(fcinfo: pg_sys::FunctionCallInfo) {
    // SAFETY: `fcinfo` is that of this call, and each node's tag is checked before it is read. The server runs a
    // statement from a tree that it may write to, and has not yet looked up the statement's objects.
    unsafe {
        if !is_a((*fcinfo).context, NodeTag::T_EventTriggerData) {
            return;
        }
        let tree = (*(*fcinfo).context.cast::<pg_sys::EventTriggerData>()).parsetree;
        if !is_a(tree, NodeTag::T_GrantStmt) {
            return;
        }
        let statement = &*tree.cast::<pg_sys::GrantStmt>();
        if matches!(statement.objtype, ObjectType::OBJECT_FUNCTION | ObjectType::OBJECT_ROUTINE) {
            for object in nodes::items::<Node>(statement.objects) {
                if is_a(object, NodeTag::T_ObjectWithArgs) {
                    complete(statement.objtype, object.cast());
                }
            }
        }
    }
}

/// Adds the optional arguments, if the signature names no function as it is and then names one of the extension's.
///
/// # Safety
/// `function` is a node of a statement that has not yet run.
unsafe fn complete(kind: ObjectType::Type, function: *mut ObjectWithArgs) {
    // SAFETY: `objargs` lists type names. A candidate has `nargs` types, and no fewer than were asked for.
    unsafe {
        if (*function).args_unspecified {
            return choose_overload(function);
        }
        if pg_sys::LookupFuncWithArgs(kind, function, true) != Oid::INVALID {
            return;
        }
        let names = nodes::items::<pg_sys::TypeName>((*function).objargs);
        let given: Vec<_> =
            names.iter().map(|name| pg_sys::LookupTypeNameOid(null_mut(), *name, true)).collect();
        let extension = pg_sys::get_extension_oid(c"chunk_clearance".as_ptr(), false);
        let (name, count) = ((*function).objname, given.len() as i32);
        let mut next = pg_sys::FuncnameGetCandidates(name, count, null_mut(), false, true, false, true);
        while !next.is_null() {
            let types =
                std::slice::from_raw_parts((&raw const (*next).args).cast::<Oid>(), (*next).nargs as usize);
            if types.starts_with(&given)
                && pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, (*next).oid) == extension
            {
                set_arguments(function, types);
                return;
            }
            next = (*next).next;
        }
    }
}

/// Lets a bare name mean the extension's function, and not the overloads that only hand ids of other types on to it.
///
/// # Safety
/// As for [`complete`].
unsafe fn choose_overload(function: *mut ObjectWithArgs) {
    // SAFETY: the caller's promise. The candidates are a linked list in the current memory context.
    unsafe {
        let first =
            pg_sys::FuncnameGetCandidates((*function).objname, -1, null_mut(), false, false, false, true);
        let candidates = std::iter::successors(first.as_ref(), |candidate| candidate.next.as_ref());
        let (overloads, others): (Vec<_>, Vec<_>) =
            candidates.map(|candidate| Function(candidate.oid)).partition(|each| each.has_symbol("cc_ids"));
        if let ([_, ..], [only]) = (&overloads[..], &others[..]) {
            set_arguments(function, &only.signature().0);
        }
    }
}

/// # Safety
/// As for [`complete`].
unsafe fn set_arguments(function: *mut ObjectWithArgs, types: &[Oid]) {
    // SAFETY: the node was allocated by itself, in memory that lasts as long as the statement. The current memory
    // does not: the server frees it when the event trigger returns.
    unsafe {
        let memory = Memory::new(pg_sys::GetMemoryChunkContext(function.cast()));
        let name = |of: &Oid| memory.enter(|| pg_sys::makeTypeNameFromOid(*of, -1));
        (*function).objargs = nodes::list(memory, types.iter().map(name));
        ((*function).objfuncargs, (*function).args_unspecified) = (null_mut(), false);
    }
}
