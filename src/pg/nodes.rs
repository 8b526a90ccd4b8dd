//! Lists and expression trees. Every pointer here is to a live node in the server's memory.

use std::ffi::c_void;

use pgrx::pg_sys::{self, FuncExpr, List, Node, NodeTag, Oid};
use pgrx::{is_a, pg_guard};

use super::datum;
use super::symbol::has_symbol;

pub unsafe fn items<T>(list: *mut List) -> Vec<*mut T> {
    let Some(list) = (unsafe { list.as_ref() }) else { return Vec::new() };
    let cells = unsafe { std::slice::from_raw_parts(list.elements, list.length as usize) };
    cells.iter().map(|cell| unsafe { cell.ptr_value }.cast()).collect()
}

pub unsafe fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// Moves a struct into the current memory context.
pub fn palloc<T>(value: T) -> *mut T {
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer
    }
}

pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

pub unsafe fn cast<T>(node: *mut Node, tag: NodeTag) -> Option<*mut T> {
    unsafe { is_a(node, tag) }.then_some(node.cast())
}

pub unsafe fn as_call(node: *mut Node) -> Option<*mut FuncExpr> {
    unsafe { cast(node, NodeTag::T_FuncExpr) }
}

pub unsafe fn as_var(node: *mut Node) -> Option<*mut pg_sys::Var> {
    unsafe { cast(node, NodeTag::T_Var) }
}

pub unsafe fn base_type(node: *mut Node) -> Oid {
    unsafe { pg_sys::getBaseType(pg_sys::exprType(node)) }
}

pub fn text_constant(text: &str) -> *mut Node {
    let (collation, value) = (pg_sys::DEFAULT_COLLATION_OID, datum::text(text.as_bytes()));
    unsafe { pg_sys::makeConst(pg_sys::TEXTOID, -1, collation, -1, value, false, false).cast() }
}

pub unsafe fn constant_text(node: *mut Node) -> Option<String> {
    unsafe {
        let constant = &*cast::<pg_sys::Const>(node, NodeTag::T_Const)?;
        (constant.consttype == pg_sys::TEXTOID && !constant.constisnull)
            .then(|| String::from_utf8_lossy(datum::bytes(constant.constvalue)).into_owned())
    }
}

pub unsafe fn call(function: Oid, result: Oid, arguments: impl IntoIterator<Item = *mut Node>) -> *mut Node {
    let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
    unsafe {
        pg_sys::makeFuncExpr(function, result, list(arguments), Oid::INVALID, Oid::INVALID, form).cast()
    }
}

/// Looks up one of the functions in schema `cc`.
pub fn private_function(name: &str, argument_types: &[Oid]) -> Oid {
    unsafe {
        let name = list(
            ["cc", name].map(|part| pg_sys::makeString(pg_sys::pstrdup(super::c_string(part).as_ptr()))),
        );
        pg_sys::LookupFuncName(name, argument_types.len() as i32, argument_types.as_ptr(), false)
    }
}

/// `node`, if it calls the C function `symbol`.
pub unsafe fn call_of(node: *mut Node, symbol: &'static str) -> Option<*mut FuncExpr> {
    unsafe { as_call(node).filter(|call| has_symbol((**call).funcid, symbol)) }
}

type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;

/// Copies an expression, swapping each node for which `replace` gives another. Subqueries are left alone.
pub unsafe fn rewrite(node: *mut Node, mut replace: Replace<'_>) -> *mut Node {
    #[pg_guard]
    unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> *mut Node {
        if node.is_null() {
            return node;
        }
        unsafe {
            (*context.cast::<Replace<'_>>())(node).unwrap_or_else(|| {
                #[cfg(feature = "pg15")]
                {
                    type Typed = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
                    let visit =
                        std::mem::transmute::<Typed, unsafe extern "C-unwind" fn() -> *mut Node>(visit);
                    pg_sys::expression_tree_mutator(node, Some(visit), context)
                }
                #[cfg(not(feature = "pg15"))]
                pg_sys::expression_tree_mutator_impl(node, Some(visit), context)
            })
        }
    }
    unsafe { visit(node, (&raw mut replace).cast()) }
}

type Test<'a> = &'a mut dyn FnMut(*mut Node) -> bool;

/// The first node of an expression, outside its subqueries, that passes `test`.
pub unsafe fn find(node: *mut Node, test: impl Fn(*mut Node) -> bool) -> Option<*mut Node> {
    #[pg_guard]
    unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> bool {
        unsafe {
            !node.is_null()
                && ((*context.cast::<Test<'_>>())(node)
                    || pg_sys::expression_tree_walker(node, Some(visit), context))
        }
    }
    let mut found = None;
    let mut note: Test<'_> = &mut |node| {
        found = test(node).then_some(node);
        found.is_some()
    };
    unsafe { visit(node, (&raw mut note).cast()) };
    found
}

pub unsafe fn contains(node: *mut Node, test: impl Fn(*mut Node) -> bool) -> bool {
    unsafe { find(node, test) }.is_some()
}
