//! An index that a scan could use.

use pgrx::pg_sys::{self, IndexOptInfo, Oid};

use super::Relation;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::heap::Table;

#[derive(Clone, Copy)]
pub struct Index<'m> {
    pub(super) info: *mut IndexOptInfo,
    pub(super) relation: Relation<'m>,
}

impl<'m> Index<'m> {
    fn info(self) -> IndexOptInfo {
        // SAFETY: the index is live while its relation is planned.
        unsafe { *self.info }
    }

    /// Whether it holds every row that the scan can return.
    pub fn is_whole(self) -> bool {
        self.info().indpred.is_null() || self.info().predOK
    }

    /// Whether it can give rows one at a time, and not only as a bitmap.
    pub fn has_plain_scan(self) -> bool {
        self.info().amhasgettuple
    }

    /// The function that implements its access method.
    pub fn handler(self) -> Option<Function> {
        // SAFETY: the relation is open.
        (!self.info().hypothetical)
            .then(|| Function(unsafe { (*Table::open(self.info().indexoid).raw()).rd_amhandler }))
    }

    /// Its first storage option, which the access method must have made an integer. `None` if it has no options set.
    pub fn first_option(self) -> Option<u32> {
        let index = Table::open(self.info().indexoid);
        // SAFETY: the relation is open, and its options are NULL or a varlena.
        let options = unsafe {
            (*index.raw()).rd_options.as_ref().map(|options| pgrx::varlena::varlena_to_byte_slice(options))
        };
        options?.first_chunk().copied().map(u32::from_ne_bytes)
    }

    /// Whether its first column is this.
    pub fn starts_with(self, operand: Expr<'m>) -> bool {
        // SAFETY: both are live, and an index has a first column.
        unsafe { pg_sys::match_index_to_operand(operand.raw(), 0, self.info) }
    }

    /// The key column that this is, counted from 0.
    pub fn column_of(self, operand: Expr<'m>) -> Option<usize> {
        // SAFETY: both are live, and the index has each of these columns.
        (0..self.columns()).find(|column| unsafe {
            pg_sys::match_index_to_operand(operand.raw(), *column as i32, self.info)
        })
    }

    /// Its first column, if that is an expression.
    pub fn first_expression(self) -> Option<Expr<'m>> {
        // SAFETY: an index has a first column, and the list holds its expressions.
        unsafe {
            Expr::all_in(self.relation.memory(), self.info().indexprs)
                .first()
                .copied()
                .filter(|_| *self.info().indexkeys == 0)
        }
    }

    /// The collation of its first column.
    pub fn collation(self) -> Oid {
        // SAFETY: an index has a first column.
        unsafe { *self.info().indexcollations }
    }

    /// Whether it is a B-tree whose first column is of this type, and answers the type's own `=`.
    pub fn is_btree_of(self, of: crate::pg::value::Type) -> bool {
        // SAFETY: an index has a first column.
        self.info().relam == pg_sys::BTREE_AM_OID
            && unsafe { *self.info().opcintype } == of.oid()
            && self.answers(0, of.equality())
    }

    /// Whether it can search a column, counted from 0, with an operator.
    pub fn answers(self, column: usize, operator: Oid) -> bool {
        // SAFETY: there is a family for each key column.
        column < self.columns()
            && unsafe { pg_sys::op_in_opfamily(operator, *self.info().opfamily.add(column)) }
    }

    pub fn columns(self) -> usize {
        self.info().nkeycolumns as usize
    }
}
