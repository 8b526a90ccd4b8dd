//! The server's lists and nodes as bare pointers, for the wrappers beside this file.

use pgrx::pg_sys::{self, List, Node, NodeTag};

use super::memory::Memory;

/// # Safety
/// `list` is NULL or a live list of pointers.
pub unsafe fn items<T>(list: *mut List) -> Vec<*mut T> {
    // SAFETY: the caller's promise.
    unsafe { iter(list) }.collect()
}

/// # Safety
/// `list` is NULL or a live list of pointers, which does not change until the last has been read.
pub unsafe fn iter<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    // SAFETY: the caller's promise. A list that is not NULL has `length` cells.
    unsafe {
        let cells = list.as_ref().map(|list| std::slice::from_raw_parts(list.elements, list.length as usize));
        cells.unwrap_or_default().iter().map(|cell| cell.ptr_value.cast())
    }
}

pub fn list<T>(memory: Memory<'_>, items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: the list is NULL or was made here, and its items are not read.
    let append = |list, item: *mut T| memory.enter(|| unsafe { pg_sys::lappend(list, item.cast()) });
    items.into_iter().fold(std::ptr::null_mut(), append)
}

/// # Safety
/// `node` is NULL or a live node.
pub unsafe fn copy<T>(memory: Memory<'_>, node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    memory.enter(|| unsafe { pg_sys::copyObjectImpl(node.cast()).cast() })
}

/// # Safety
/// `node` is NULL or a live node.
pub unsafe fn cast<T>(node: *mut Node, tag: NodeTag) -> Option<*mut T> {
    // SAFETY: the caller's promise.
    unsafe { pgrx::is_a(node, tag) }.then_some(node.cast())
}
