//! A table's columns, and expressions over them: from SQL text, and back to it.

use std::ptr::null_mut;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::boundary::{intact, raw, require};
use super::expr::Expr;
use super::heap::Table;
use super::memory::Memory;
use super::{nodes, system};

unsafe extern "C-unwind" {
    fn RelationGetIndexExpressions(index: pg_sys::Relation) -> *mut pg_sys::List;
}

/// Whether a column is computed from the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Generated {
    No,
    Stored,
    Virtual,
}

impl Generated {
    pub const ALL: &[Self] = &[Self::Stored, Self::Virtual];
}

/// A column that has not been dropped.
pub struct Attribute {
    pub number: i16,
    pub name: String,
    pub generated: Generated,
}

impl Table {
    fn descriptor(&self) -> PgTupleDesc<'_> {
        // SAFETY: an open relation keeps its descriptor.
        unsafe { PgTupleDesc::from_pg_unchecked((*self.raw()).rd_att) }
    }

    pub fn attributes(&self) -> Vec<Attribute> {
        let attribute = |column: &pg_sys::FormData_pg_attribute| Attribute {
            number: column.attnum,
            // SAFETY: a name ends with a NUL.
            name: unsafe { super::string(column.attname.data.as_ptr()) },
            generated: generated(column),
        };
        self.descriptor().iter().filter(|column| !column.attisdropped).map(attribute).collect()
    }

    /// Whether it is a partition or a child of another table.
    pub fn is_child(&self) -> bool {
        self.descriptor().iter().any(|column| column.attinhcount > 0)
    }

    /// The column with exactly this name.
    pub fn column<'m>(&self, memory: Memory<'m>, name: &str) -> Option<Expr<'m>> {
        let columns = self.descriptor();
        let found =
            columns.get(self.attributes().iter().find(|column| column.name == name)?.number as usize - 1)?;
        // SAFETY: this only allocates.
        memory.enter(|| unsafe {
            Expr::new(
                memory,
                pg_sys::makeVar(1, found.attnum, found.atttypid, found.atttypmod, found.attcollation, 0)
                    .cast(),
            )
        })
    }

    /// Parses one expression under the rules for an index's: no subquery, aggregate or set.
    /// `None` means that the text holds more than an expression.
    pub fn parse<'m>(&self, memory: Memory<'m>, sql: &str) -> Option<Expr<'m>> {
        // SAFETY: the parser gives a list of statements, and each node below is cast by its tag or its place.
        memory.enter(|| unsafe {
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
            let is_asterisk = nodes::cast::<pg_sys::ColumnRef>((*target).val, NodeTag::T_ColumnRef)
                .is_some_and(|column| {
                    nodes::items::<Node>((*column).fields)
                        .first()
                        .is_some_and(|field| pgrx::is_a(*field, NodeTag::T_A_Star))
                });
            if !is_bare || is_asterisk || !(*target).name.is_null() {
                return None;
            }
            let state = pg_sys::make_parsestate(null_mut());
            let lock = pg_sys::AccessShareLock as i32;
            let item =
                pg_sys::addRangeTableEntryForRelation(state, self.raw(), lock, null_mut(), false, true);
            pg_sys::addNSItemToQuery(state, item, false, true, true);
            let mut expression = intact(|| {
                raw::transformExpr(state, (*target).val, pg_sys::ParseExprKind::EXPR_KIND_INDEX_EXPRESSION)
            });
            if pg_sys::exprType(expression) == pg_sys::UNKNOWNOID {
                expression =
                    pg_sys::coerce_to_specific_type(state, expression, pg_sys::TEXTOID, c"a fact".as_ptr());
            }
            pg_sys::assign_expr_collations(state, expression);
            pg_sys::free_parsestate(state);
            Expr::new(memory, expression)
        })
    }

    /// As [`Self::open`], or `None` if the relation has been dropped.
    pub fn open_if_there(relation: Oid) -> Option<Self> {
        // SAFETY: any number can be locked. The wait may end in an error.
        unsafe { pg_sys::LockRelationOid(relation, pg_sys::AccessShareLock as i32) };
        system::kind_of(relation).map(|_| Self::open(relation))
    }

    /// SQL that gives the same expression under the current `search_path`.
    pub fn deparse(&self, expression: Expr<'_>) -> String {
        self.deparse_showing(expression, false)
    }

    /// The same with every cast spelled out, as a generated column's expression needs once it stands alone.
    pub fn deparse_exactly(&self, expression: Expr<'_>) -> String {
        let copy = expression.copy();
        copy.contains(|node| {
            // SAFETY: the node is part of the copy, which nothing else holds.
            unsafe {
                // Such a cast to a length fails on a long value, where one that is written cuts it short.
                if let Some(call) = nodes::cast::<pg_sys::FuncExpr>(node.raw(), NodeTag::T_FuncExpr)
                    && (*call).funcformat == pg_sys::CoercionForm::COERCE_IMPLICIT_CAST
                    && node.operands().len() == 3
                {
                    (*call).funcformat = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
                }
            }
            false
        });
        self.deparse_showing(copy, true)
    }

    fn deparse_showing(&self, expression: Expr<'_>, implicit_casts: bool) -> String {
        require(expression.is_over_one_row(), "an expression needs more than a row");
        // SAFETY: the expression is live, and the server checks the numbers of its columns.
        expression.memory().enter(|| unsafe {
            let context = pg_sys::deparse_context_for(self.class().relname.data.as_ptr(), self.oid());
            super::string(pg_sys::deparse_expression(expression.raw(), context, false, implicit_casts))
        })
    }

    /// Replaces some kinds of generated columns by their expressions. A stored row lacks the values of virtual
    /// ones, and a trigger's row may lack both.
    pub fn expand_generated<'m>(&self, expression: Expr<'m>, kinds: &[Generated]) -> Expr<'m> {
        let (columns, memory) = (self.descriptor(), expression.memory());
        if !columns.iter().any(|column| kinds.contains(&generated(column))) {
            return expression;
        }
        expression.rewrite(|node| {
            let number = node.as_column()?.number;
            let column = columns
                .get(usize::try_from(number - 1).ok()?)
                .filter(|column| kinds.contains(&generated(column)))?;
            // SAFETY: the table has this column, which has an expression.
            memory.enter(|| unsafe {
                let value = pg_sys::build_column_default(self.raw(), number.into());
                if column.attcollation == Oid::INVALID || column.attcollation == pg_sys::exprCollation(value)
                {
                    return Expr::new(memory, value);
                }
                let collated = pg_sys::CollateExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_CollateExpr },
                    arg: value.cast(),
                    collOid: column.attcollation,
                    location: -1,
                };
                Expr::new(memory, memory.place(collated).cast())
            })
        })
    }

    /// For an index: which of its key columns the planner takes for this expression over its table, counted from 0.
    /// Both are simplified first, which runs their functions on constants.
    pub fn key_position(&self, expression: Expr<'_>) -> Option<usize> {
        let memory = expression.memory();
        // SAFETY: the relation is open. If it is an index it has an item of `indkey` for each key column, and an
        // expression for each that is 0. The server makes copies of those, and of what it simplifies.
        memory.enter(|| unsafe {
            let bare = |mut node: *mut Node| {
                while let Some(relabel) = nodes::cast::<pg_sys::RelabelType>(node, NodeTag::T_RelabelType) {
                    node = (*relabel).arg.cast();
                }
                Expr::new(memory, node)
            };
            let (index, node) = (self.raw(), expression.raw());
            let form = (*index).rd_index.as_ref()?;
            let columns = form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec();
            let wanted = bare(intact(|| raw::eval_const_expressions(null_mut(), node)))?;
            let mut expressions = nodes::iter::<Node>(intact(|| RelationGetIndexExpressions(index)));
            columns.into_iter().position(|number| match number {
                0 => expressions.next().and_then(bare).is_some_and(|key| key.equals(wanted)),
                _ => wanted.as_column().is_some_and(|column| column.number == number),
            })
        })
    }

    /// The collation under which an index keeps one column unique, which is `Oid::INVALID` if its type has none.
    pub fn unique_collation(&self, column: i16) -> Option<Oid> {
        // SAFETY: the table is open, so its indexes stay. An index has a first column, and a collation for it.
        unsafe {
            let indexes = pgrx::PgRelation::from_pg(self.raw());
            indexes.indices(pg_sys::AccessShareLock as i32).find_map(|index| {
                let form = &*index.rd_index;
                let is_key = form.indisunique
                    && form.indisready
                    && form.indnkeyatts == 1
                    && *form.indkey.values.as_ptr() == column;
                (is_key && pg_sys::RelationGetIndexPredicate(index.as_ptr()).is_null())
                    .then(|| *index.rd_indcollation)
            })
        }
    }
}

fn generated(column: &pg_sys::FormData_pg_attribute) -> Generated {
    match column.attgenerated as u8 {
        _ if column.attisdropped => Generated::No,
        0 => Generated::No,
        b'v' => Generated::Virtual,
        _ => Generated::Stored,
    }
}
