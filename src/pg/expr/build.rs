//! Making expressions. Each constructor checks the types of its parts, as the parser would have.

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::Expr;
use crate::pg::boundary::require;
use crate::pg::function::Function;
use crate::pg::memory::Memory;
use crate::pg::{datum, nodes};

const MISMATCH: &str = "an expression is made of parts of the wrong types";

/// Marks the calls that are made here. The parser gives this form only to functions in the server's own grammar,
/// and any other is shown as an ordinary call.
pub(super) const OURS: pg_sys::CoercionForm::Type = pg_sys::CoercionForm::COERCE_SQL_SYNTAX;

fn header(type_: NodeTag) -> pg_sys::Expr {
    pg_sys::Expr { type_ }
}

/// Whether a value of one type can be passed as the other, unchanged.
fn fits(actual: Oid, declared: Oid) -> bool {
    // SAFETY: lookups by number, which raise an error if they find nothing.
    unsafe { pg_sys::IsBinaryCoercible(actual, declared) }
}

/// The function behind a binary operator that takes these types and gives a boolean.
fn comparison(operator: Oid, left: Oid, right: Oid) -> Oid {
    // SAFETY: a lookup by number, which may find nothing.
    let function = Function(unsafe { pg_sys::get_opcode(operator) });
    let (types, result) = function.signature();
    require(
        matches!(types[..], [first, second] if fits(left, first) && fits(right, second))
            && result == pg_sys::BOOLOID,
        MISMATCH,
    );
    function.0
}

impl<'m> Expr<'m> {
    fn place<T>(memory: Memory<'m>, node: T) -> Self {
        Self { node: memory.place(node).cast(), memory }
    }

    fn list(memory: Memory<'m>, items: &[Self]) -> *mut pg_sys::List {
        nodes::list(memory, items.iter().map(|item| item.node))
    }

    /// `value` is `None` for NULL, or is of type `of` and lasts for `'m`.
    fn literal(memory: Memory<'m>, of: Oid, value: Option<Datum>) -> Self {
        let mut constant = pg_sys::Const {
            xpr: header(NodeTag::T_Const),
            consttype: of,
            consttypmod: -1,
            constvalue: value.unwrap_or(Datum::null()),
            constisnull: value.is_none(),
            location: -1,
            ..Default::default()
        };
        let mut length = 0;
        // SAFETY: lookups by number, which raise an error if they find nothing.
        unsafe {
            pg_sys::get_typlenbyval(of, &mut length, &mut constant.constbyval);
            (constant.constlen, constant.constcollid) = (length.into(), pg_sys::get_typcollation(of));
        }
        Self::place(memory, constant)
    }

    pub fn null(memory: Memory<'m>, of: Oid) -> Self {
        Self::literal(memory, of, None)
    }

    pub fn truth(memory: Memory<'m>, value: bool) -> Self {
        // SAFETY: the server makes a constant in this memory.
        Self { node: memory.enter(|| unsafe { pg_sys::makeBoolConst(value, false) }), memory }
    }

    pub fn text(memory: Memory<'m>, text: &str) -> Self {
        Self::literal(memory, pg_sys::TEXTOID, Some(memory.enter(|| datum::text(text.as_bytes()))))
    }

    pub fn regclass(memory: Memory<'m>, relation: Oid) -> Self {
        Self::literal(memory, pg_sys::REGCLASSOID, Some(relation.into()))
    }

    pub fn regrole(memory: Memory<'m>, role: Oid) -> Self {
        Self::literal(memory, pg_sys::REGROLEOID, Some(role.into()))
    }

    /// A parameter of a query, counted from 0, that stands for this expression.
    pub fn as_parameter(self, position: usize) -> Self {
        let parameter = pg_sys::Param {
            xpr: header(NodeTag::T_Param),
            paramkind: pg_sys::ParamKind::PARAM_EXTERN,
            paramid: position as i32 + 1,
            paramtype: self.of().oid(),
            paramtypmod: -1,
            paramcollid: self.collation(),
            location: -1,
        };
        Self::place(self.memory, parameter)
    }

    /// A call of a function that returns one value. A last parameter of type "any" takes all further arguments.
    pub fn call(memory: Memory<'m>, function: Function, arguments: &[Self]) -> Self {
        let (declared, mut result) = function.signature();
        let rest = declared.last().filter(|last| **last == pg_sys::ANYOID).into_iter().cycle();
        require(arguments.len() >= declared.len(), MISMATCH);
        let mut expected = declared.iter().chain(rest);
        for argument in arguments {
            let (actual, declared) = (argument.of().oid(), expected.next().copied());
            require(declared.is_some_and(|declared| fits(actual, declared)), MISMATCH);
            if declared == Some(result) && [pg_sys::ANYARRAYOID, pg_sys::ANYELEMENTOID].contains(&result) {
                result = actual;
            }
        }
        let call = pg_sys::FuncExpr {
            xpr: header(NodeTag::T_FuncExpr),
            funcid: function.0,
            funcresulttype: result,
            funcformat: OURS,
            args: Self::list(memory, arguments),
            location: -1,
            ..Default::default()
        };
        Self::place(memory, call)
    }

    /// `self <operator> right`, for an operator that gives a boolean.
    pub fn compare(self, operator: Oid, right: Self, collation: Oid) -> Self {
        let operation = pg_sys::OpExpr {
            xpr: header(NodeTag::T_OpExpr),
            opno: operator,
            opfuncid: comparison(operator, self.of().oid(), right.of().oid()),
            opresulttype: pg_sys::BOOLOID,
            inputcollid: collation,
            args: Self::list(self.memory, &[self, right]),
            location: -1,
            ..Default::default()
        };
        Self::place(self.memory, operation)
    }

    /// `self <operator> ANY (array)`.
    pub fn compare_any(self, operator: Oid, array: Self, collation: Oid) -> Self {
        let operation = pg_sys::ScalarArrayOpExpr {
            xpr: header(NodeTag::T_ScalarArrayOpExpr),
            opno: operator,
            opfuncid: comparison(operator, self.of().oid(), array.of().element()),
            useOr: true,
            inputcollid: collation,
            args: Self::list(self.memory, &[self, array]),
            location: -1,
            ..Default::default()
        };
        Self::place(self.memory, operation)
    }

    /// This, once it is known to be a boolean.
    pub(in crate::pg) fn condition(self) -> Self {
        require(self.of().oid() == pg_sys::BOOLOID, MISMATCH);
        self
    }

    fn connect(memory: Memory<'m>, boolop: pg_sys::BoolExprType::Type, parts: &[Self]) -> Self {
        let parts: Vec<_> = parts.iter().map(|part| part.condition()).collect();
        match parts[..] {
            [] => Self::truth(memory, boolop == pg_sys::BoolExprType::AND_EXPR),
            [only] => only,
            _ => Self::place(
                memory,
                pg_sys::BoolExpr {
                    xpr: header(NodeTag::T_BoolExpr),
                    boolop,
                    args: Self::list(memory, &parts),
                    location: -1,
                },
            ),
        }
    }

    pub fn all(memory: Memory<'m>, conditions: &[Self]) -> Self {
        Self::connect(memory, pg_sys::BoolExprType::AND_EXPR, conditions)
    }

    pub fn any(memory: Memory<'m>, conditions: &[Self]) -> Self {
        Self::connect(memory, pg_sys::BoolExprType::OR_EXPR, conditions)
    }

    /// `CASE WHEN self THEN condition ELSE false END`, which the planner neither reorders nor draws conclusions from.
    pub fn and_then(self, condition: Self) -> Self {
        self.choose(condition.condition(), Self::truth(self.memory, false))
    }

    /// `CASE WHEN condition THEN self END`.
    pub fn only_if(self, condition: Self) -> Self {
        condition.choose(self, Self::null(self.memory, self.of().oid()))
    }

    /// `then` and `otherwise` are of one type.
    pub(in crate::pg) fn choose(self, then: Self, otherwise: Self) -> Self {
        let when = pg_sys::CaseWhen {
            xpr: header(NodeTag::T_CaseWhen),
            expr: self.condition().node.cast(),
            result: then.node.cast(),
            location: -1,
        };
        let case = pg_sys::CaseExpr {
            xpr: header(NodeTag::T_CaseExpr),
            casetype: then.of().oid(),
            casecollid: then.collation(),
            args: nodes::list(self.memory, [self.memory.place(when)]),
            defresult: otherwise.node.cast(),
            location: -1,
            ..Default::default()
        };
        Self::place(self.memory, case)
    }

    /// `COALESCE(self, false)`.
    pub fn or_false(self) -> Self {
        let either = pg_sys::CoalesceExpr {
            xpr: header(NodeTag::T_CoalesceExpr),
            coalescetype: pg_sys::BOOLOID,
            args: Self::list(self.memory, &[self.condition(), Self::truth(self.memory, false)]),
            location: -1,
            ..Default::default()
        };
        Self::place(self.memory, either)
    }

    pub fn is_not_true(self) -> Self {
        let (arg, booltesttype) = (self.condition().node.cast(), pg_sys::BoolTestType::IS_NOT_TRUE);
        Self::place(
            self.memory,
            pg_sys::BooleanTest { xpr: header(NodeTag::T_BooleanTest), arg, booltesttype, location: -1 },
        )
    }

    /// Whether there is a value. A row of NULLs counts as one.
    pub fn is_present(self) -> Self {
        let (arg, nulltesttype) = (self.node.cast(), pg_sys::NullTestType::IS_NOT_NULL);
        Self::place(
            self.memory,
            pg_sys::NullTest {
                xpr: header(NodeTag::T_NullTest),
                arg,
                nulltesttype,
                argisrow: false,
                location: -1,
            },
        )
    }

    /// The field of this row that `column` names. The server checks its number and type as it runs.
    pub fn field(self, column: Expr<'_>) -> Option<Self> {
        let column = column.var()?;
        require(self.of().relation().is_some(), MISMATCH);
        let field = pg_sys::FieldSelect {
            xpr: header(NodeTag::T_FieldSelect),
            arg: self.copy().node.cast(),
            fieldnum: column.varattno,
            resulttype: column.vartype,
            resulttypmod: column.vartypmod,
            resultcollid: column.varcollid,
        };
        Some(Self::place(self.memory, field))
    }

    pub fn copy(self) -> Self {
        // SAFETY: the node is live.
        Self { node: unsafe { nodes::copy(self.memory, self.node) }, ..self }
    }
}
