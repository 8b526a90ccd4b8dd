//! Searching and rewriting an expression, outside its subqueries.

use std::ffi::c_void;

use pgrx::pg_sys::{Node, NodeTag};

use super::Expr;
use crate::pg::boundary::{self, intact, require};
use crate::pg::memory::Memory;

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    fn expression_tree_mutator(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
}

type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;

impl<'m> Expr<'m> {
    /// Whether this is a part of a tree that has no value of its own.
    fn is_structure(self) -> bool {
        matches!(self.tag(), NodeTag::T_List | NodeTag::T_Query | NodeTag::T_CaseWhen)
    }

    /// The first node that passes `test`. Every query's conditions come here, so it uses no stack for their depth.
    pub fn find(self, mut test: impl FnMut(Self) -> bool) -> Option<Self> {
        unsafe extern "C-unwind" fn note(node: *mut Node, pending: *mut c_void) -> bool {
            if !node.is_null() {
                // SAFETY: the context is the vector below, which nothing else borrows meanwhile.
                unsafe { (*pending.cast::<Vec<*mut Node>>()).push(node) };
            }
            false
        }
        let (mut next, mut pending) = (Some(self.node), Vec::new());
        while let Some(node) = next {
            let expression = Self { node, ..self };
            if !expression.is_structure() && test(expression) {
                return Some(expression);
            }
            if !matches!(expression.tag(), NodeTag::T_Var | NodeTag::T_Const) {
                let (before, context) = (pending.len(), (&raw mut pending).cast());
                // SAFETY: the node is live, and `note` only collects its children.
                unsafe { intact(|| expression_tree_walker(node, note, context)) };
                pending.get_mut(before..).unwrap_or_default().reverse();
            }
            next = pending.pop();
        }
        None
    }

    /// The expressions directly below this one.
    pub(in crate::pg) fn children(self) -> Vec<Self> {
        let mut children = Vec::new();
        self.rewrite(|node| {
            children.extend((node.node != self.node).then_some(node));
            (node.node != self.node).then_some(node)
        });
        children
    }

    pub fn contains(self, test: impl FnMut(Self) -> bool) -> bool {
        self.find(test).is_some()
    }

    /// A copy, in which each node for which `replace` gives another of its type is swapped for that.
    pub fn rewrite(self, mut replace: impl FnMut(Self) -> Option<Self>) -> Self {
        unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> *mut Node {
            if node.is_null() {
                return node;
            }
            // SAFETY: the context is the closure below, and the node is live. This frame holds nothing to drop.
            unsafe {
                match boundary::guard(|| (*context.cast::<Replace<'_>>())(node)) {
                    Some(new) => new,
                    None => expression_tree_mutator(node, visit, context),
                }
            }
        }
        // SAFETY: it is used only during this call.
        let outer = unsafe { Memory::current() };
        let mut replace: Replace<'_> = &mut |node| {
            let old = Some(Self { node, ..self }).filter(|old| !old.is_structure())?;
            let new = outer.enter(|| replace(old))?;
            require(new.of().base() == old.of().base(), "an expression is swapped for one of another type");
            Some(new.node)
        };
        let context = (&raw mut replace).cast();
        // SAFETY: `visit` catches its own panics, and the closure outlives it.
        Self { node: self.memory.enter(|| unsafe { intact(|| visit(self.node, context)) }), ..self }
    }
}
