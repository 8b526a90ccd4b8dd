//! Expression trees. This file reads them, and [`build`] makes new ones. Neither changes a node in place.

mod build;
mod walk;

use pgrx::pg_sys::{self, List, Node, NodeTag, NullableDatum, Oid};

use super::boundary::{intact, raw};
use super::function::Function;
use super::memory::Memory;
use super::nodes;
use super::value::{Type, Value, Values};

/// An expression that lasts for `'m`, and the memory in which others are made from it.
#[derive(Clone, Copy)]
pub struct Expr<'m> {
    node: *mut Node,
    memory: Memory<'m>,
}

/// A reference to a column.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Column {
    /// The position of its relation in the query.
    pub relation: usize,
    /// From 1. The whole row is 0, and system columns are negative.
    pub number: i16,
    /// How many queries further out the relation is.
    pub levels_up: u32,
}

impl<'m> Expr<'m> {
    /// # Safety
    /// `node` is NULL, or an expression that lasts for `'m`.
    pub(super) unsafe fn new(memory: Memory<'m>, node: *mut Node) -> Option<Self> {
        (!node.is_null()).then_some(Self { node, memory })
    }

    /// # Safety
    /// `list` is NULL, or a list of expressions that last for `'m`.
    pub(super) unsafe fn all_in(memory: Memory<'m>, list: *mut List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe { nodes::items(list).into_iter().filter_map(|node| Self::new(memory, node)).collect() }
    }

    pub(super) fn raw(self) -> *mut Node {
        self.node
    }

    pub fn memory(self) -> Memory<'m> {
        self.memory
    }

    fn tag(self) -> NodeTag {
        // SAFETY: the node is live.
        unsafe { (*self.node).type_ }
    }

    /// # Safety
    /// `T` is the struct that has this tag.
    pub(super) unsafe fn view<T>(self, tag: NodeTag) -> Option<&'m T> {
        // SAFETY: the caller's promise, and the node lasts for `'m`.
        (self.tag() == tag).then(|| unsafe { &*self.node.cast() })
    }

    pub fn of(self) -> Type {
        // SAFETY: the node is live, and the server raises an error if it has no type.
        Type::of(unsafe { pg_sys::exprType(self.node) })
    }

    pub fn collation(self) -> Oid {
        // SAFETY: as for the type.
        unsafe { pg_sys::exprCollation(self.node) }
    }

    pub fn equals(self, other: Expr<'_>) -> bool {
        // SAFETY: both nodes are live.
        unsafe { pg_sys::equal(self.node.cast(), other.node.cast()) }
    }

    pub(super) fn var(self) -> Option<&'m pg_sys::Var> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_Var) }
    }

    pub(super) fn parameter(self) -> Option<&'m pg_sys::Param> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_Param) }
    }

    fn constant(self) -> Option<&'m pg_sys::Const> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_Const) }
    }

    fn function_call(self) -> Option<&'m pg_sys::FuncExpr> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_FuncExpr) }
    }

    pub(super) fn operation(self) -> Option<&'m pg_sys::OpExpr> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_OpExpr) }
    }

    fn boolean(self) -> Option<&'m pg_sys::BoolExpr> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_BoolExpr) }
    }

    fn row(self) -> Option<&'m pg_sys::RowExpr> {
        // SAFETY: the tag is that struct's.
        unsafe { self.view(NodeTag::T_RowExpr) }
    }

    pub fn as_column(self) -> Option<Column> {
        self.var().map(|var| Column {
            relation: var.varno as usize,
            number: var.varattno,
            levels_up: var.varlevelsup,
        })
    }

    pub fn is_constant(self) -> bool {
        self.constant().is_some()
    }

    pub fn is_null(self) -> bool {
        self.constant().is_some_and(|constant| constant.constisnull)
    }

    /// Lends `read` a constant that is not NULL.
    pub fn read_constant<R>(self, read: impl FnOnce(Value<'_>) -> Option<R>) -> Option<R> {
        let constant = self.constant()?;
        let (types, datums) =
            ([self.of()], [NullableDatum { value: constant.constvalue, isnull: constant.constisnull }]);
        // SAFETY: a constant has its own type, and outlives this call.
        read(unsafe { Values::new(&types, &datums) }.get(0)?)
    }

    pub fn constant_text(self) -> Option<String> {
        let text = |value: Value<'_>| Some(String::from_utf8_lossy(value.stored()?).into_owned());
        self.read_constant(|value| text(value).filter(|_| value.of().oid() == pg_sys::TEXTOID))
    }

    /// The function that this calls by name.
    pub fn function(self) -> Option<Function> {
        self.function_call().map(|call| Function(call.funcid))
    }

    /// Whether this is a call of the C function `symbol`.
    pub fn calls(self, symbol: &'static str) -> bool {
        self.function().is_some_and(|function| function.has_symbol(symbol))
    }

    /// Whether this is a call that [`Self::call`] made, and so none that a user wrote.
    pub fn is_our_call(self) -> bool {
        self.function_call()
            .is_some_and(|call| call.funcformat == build::OURS && !Function(call.funcid).is_built_in())
    }

    pub fn operator(self) -> Option<Oid> {
        self.operation().map(|operation| operation.opno)
    }

    /// The collation under which an operator compares.
    pub fn input_collation(self) -> Option<Oid> {
        self.operation().map(|operation| operation.inputcollid)
    }

    pub fn is_and_or(self) -> bool {
        self.boolean().is_some_and(|boolean| boolean.boolop != pg_sys::BoolExprType::NOT_EXPR)
    }

    /// The conditions that AND and OR join, at any depth, or else this alone.
    pub fn parts(self) -> Vec<Self> {
        let (mut parts, mut pending) = (Vec::new(), vec![self]);
        while let Some(next) = pending.pop() {
            if next.is_and_or() { pending.extend(next.operands()) } else { parts.push(next) }
        }
        parts
    }

    /// For a call, an operator, or an operator with ANY or ALL: its function, and what it is applied to.
    pub fn application(self) -> Option<(Function, Vec<Self>)> {
        // SAFETY: the tag is that struct's, its list holds expressions below this one, and the lookup is by number.
        unsafe {
            let of_operator = |operator| Function(pg_sys::get_opcode(operator));
            match self.view::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr) {
                Some(any) => Some((of_operator(any.opno), Self::all_in(self.memory, any.args))),
                None => {
                    Some((self.function().or_else(|| self.operator().map(of_operator))?, self.operands()))
                }
            }
        }
    }

    /// What NOT, IS NULL, IS TRUE or the like is applied to.
    pub fn tested(self) -> Option<Self> {
        // SAFETY: each tag is that struct's, whose argument is an expression below this one.
        unsafe {
            let null = self.view::<pg_sys::NullTest>(NodeTag::T_NullTest).map(|test| test.arg);
            match null.or_else(|| Some(self.view::<pg_sys::BooleanTest>(NodeTag::T_BooleanTest)?.arg)) {
                Some(argument) => Self::new(self.memory, argument.cast()),
                None => self.boolean().filter(|_| !self.is_and_or()).and(self.operands().pop()),
            }
        }
    }

    /// Whether this is a cast that changes no byte.
    pub(super) fn is_relabelled(self) -> bool {
        self.tag() == NodeTag::T_RelabelType
    }

    /// This, without such a cast.
    pub(super) fn unlabelled(self) -> Self {
        // SAFETY: the tag is that struct's, whose argument is an expression below this one.
        let cast = unsafe { self.view::<pg_sys::RelabelType>(NodeTag::T_RelabelType) };
        cast.map_or(self, |cast| Self { node: cast.arg.cast(), ..self })
    }

    /// Whether this is `ROW(...)`.
    pub fn is_row(self) -> bool {
        self.row().is_some()
    }

    /// Whether this is a child table's row, as one of its parent's.
    pub fn is_converted_row(self) -> bool {
        self.tag() == NodeTag::T_ConvertRowtypeExpr
    }

    /// Whether this is a subquery that the planner may yet run once, or for each row.
    pub fn is_alternative_subplan(self) -> bool {
        self.tag() == NodeTag::T_AlternativeSubPlan
    }

    /// The arguments of a call, an operator, AND, OR, NOT or `ROW(...)`.
    pub fn operands(self) -> Vec<Self> {
        let list = (self.function_call().map(|call| call.args))
            .or_else(|| Some(self.operation()?.args))
            .or_else(|| Some(self.boolean()?.args))
            .or_else(|| Some(self.row()?.args));
        // SAFETY: each of these is a list of expressions below this one.
        list.map(|list| unsafe { Self::all_in(self.memory, list) }).unwrap_or_default()
    }

    /// The operands of AND, or else this alone.
    pub fn conjuncts(self) -> Vec<Self> {
        let is_and = self.boolean().is_some_and(|boolean| boolean.boolop == pg_sys::BoolExprType::AND_EXPR);
        if is_and { self.operands() } else { vec![self] }
    }

    /// Whether it can be evaluated on a row of one table, with no query around it.
    pub fn is_over_one_row(self) -> bool {
        use NodeTag::*;
        let needs_query = [
            T_Param,
            T_SubLink,
            T_SubPlan,
            T_AlternativeSubPlan,
            T_Aggref,
            T_GroupingFunc,
            T_WindowFunc,
            T_PlaceHolderVar,
        ];
        !self.contains(|node| {
            needs_query.contains(&node.tag())
                || node.as_column().is_some_and(|column| column.relation != 1 || column.levels_up > 0)
        })
    }

    pub fn has_subquery(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_subplans(self.node) }
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_volatile_functions(self.node) }
    }

    /// By the test that an index's expression must pass.
    pub fn is_immutable(self) -> bool {
        // SAFETY: the node is live, and only a copy of it is planned.
        self.is_over_one_row()
            && self.memory.enter(|| unsafe {
                let copy = nodes::copy(self.memory, self.node);
                !pg_sys::contain_mutable_functions(intact(|| raw::expression_planner(copy)))
            })
    }
}
