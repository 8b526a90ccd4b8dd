//! Expressions over one table's row: from SQL text, back to it, and evaluated.

use std::ptr::null_mut;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Node, NodeTag, NullableDatum};

use super::heap::Table;
use super::nodes;

/// The column with exactly this name.
pub fn column(table: &Table, name: &str) -> Option<*mut Node> {
    unsafe {
        let columns = PgTupleDesc::from_pg_unchecked((*table.raw()).rd_att);
        let found = columns.iter().find(|column| !column.attisdropped && column.name() == name)?;
        Some(pg_sys::makeVar(1, found.attnum, found.atttypid, found.atttypmod, found.attcollation, 0).cast())
    }
}

/// Parses one expression under the rules for an index's: no subquery, aggregate or set.
/// `None` means that the text holds more than an expression.
pub fn parse(table: &Table, sql: &str) -> Option<*mut Node> {
    unsafe {
        let source = pg_sys::pstrdup(super::c_string(sql).as_ptr());
        let statements = pg_sys::raw_parser(source, pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR);
        let [statement] = nodes::items::<pg_sys::RawStmt>(statements)[..] else { return None };
        let select = &*nodes::cast::<pg_sys::SelectStmt>((*statement).stmt, NodeTag::T_SelectStmt)?;
        let [target] = nodes::items::<pg_sys::ResTarget>(select.targetList)[..] else { return None };
        let lists = [
            select.distinctClause,
            select.fromClause,
            select.groupClause,
            select.windowClause,
            select.sortClause,
            select.lockingClause,
        ];
        let clauses = [select.whereClause, select.havingClause, select.limitCount, select.limitOffset];
        let is_bare =
            lists.iter().all(|list| list.is_null()) && clauses.iter().all(|clause| clause.is_null());
        // The parser's next stage does not expect a lone asterisk, and crashes on it.
        let is_asterisk =
            nodes::cast::<pg_sys::ColumnRef>((*target).val, NodeTag::T_ColumnRef).is_some_and(|column| {
                nodes::items::<Node>((*column).fields)
                    .first()
                    .is_some_and(|field| pgrx::is_a(*field, NodeTag::T_A_Star))
            });
        if !is_bare || is_asterisk || !(*target).name.is_null() {
            return None;
        }
        let state = pg_sys::make_parsestate(null_mut());
        let lock = pg_sys::AccessShareLock as i32;
        let item = pg_sys::addRangeTableEntryForRelation(state, table.raw(), lock, null_mut(), false, true);
        pg_sys::addNSItemToQuery(state, item, false, true, true);
        let mut expression =
            pg_sys::transformExpr(state, (*target).val, pg_sys::ParseExprKind::EXPR_KIND_INDEX_EXPRESSION);
        if pg_sys::exprType(expression) == pg_sys::UNKNOWNOID {
            expression =
                pg_sys::coerce_to_specific_type(state, expression, pg_sys::TEXTOID, c"a fact".as_ptr());
        }
        pg_sys::assign_expr_collations(state, expression);
        pg_sys::free_parsestate(state);
        Some(expression)
    }
}

/// SQL that gives the same expression under the current `search_path`.
pub unsafe fn deparse(table: &Table, expression: *mut Node) -> String {
    unsafe {
        let context = pg_sys::deparse_context_for(table.class().relname.data.as_ptr(), table.oid());
        super::string(pg_sys::deparse_expression(expression, context, false, false))
    }
}

/// Replaces generated columns by their expressions: a trigger's row, and a stored one, may lack their values.
pub unsafe fn expand_generated(table: &Table, expression: *mut Node, virtual_only: bool) -> *mut Node {
    unsafe {
        let columns = PgTupleDesc::from_pg_unchecked((*table.raw()).rd_att);
        nodes::rewrite(expression, &mut |node| {
            let number = (*nodes::as_var(node)?).varattno;
            let generated = columns.get(usize::try_from(number - 1).ok()?)?.attgenerated as u8;
            (generated == b'v' || (generated != 0 && !virtual_only))
                .then(|| pg_sys::build_column_default(table.raw(), number.into()))
        })
    }
}

/// Expressions made ready to run, which last as long as the memory context that they were made in.
pub struct Evaluator {
    context: *mut pg_sys::ExprContext,
    states: Vec<*mut pg_sys::ExprState>,
}

impl Evaluator {
    pub unsafe fn new(expressions: impl IntoIterator<Item = *mut Node>) -> Self {
        let prepare = |node: *mut Node| unsafe {
            pg_sys::ExecInitExpr(pg_sys::expression_planner(node.cast()), null_mut())
        };
        let states = expressions.into_iter().map(prepare).collect();
        Self { context: unsafe { pg_sys::CreateStandaloneExprContext() }, states }
    }

    /// The values for one row. They live in the current memory context, or in the slot.
    pub unsafe fn evaluate(&self, slot: *mut pg_sys::TupleTableSlot) -> Vec<NullableDatum> {
        unsafe { (*self.context).ecxt_scantuple = slot };
        let evaluate = |state: &*mut pg_sys::ExprState| {
            let mut isnull = false;
            let value = unsafe { pg_sys::ExecEvalExpr(*state, self.context, &mut isnull) };
            NullableDatum { value, isnull }
        };
        self.states.iter().map(evaluate).collect()
    }
}
