//! What the planner asks a function's support function.

use pgrx::pg_sys::{self, FunctionCallInfo, Node, NodeTag, Oid};

use super::{Planner, Relation};
use crate::pg::boundary::{intact, raw, require};
use crate::pg::call::{FromCall, Returned};
use crate::pg::expr::Expr;
use crate::pg::nodes;

/// The argument of a function that is declared as a support function.
pub enum Request<'m> {
    Simplify(Simplify<'m>),
    Selectivity(Selectivity<'m>),
    IndexCondition(IndexCondition<'m>),
    Other,
}

impl<'m> FromCall<'m> for Request<'m> {
    unsafe fn from_call(fcinfo: &'m FunctionCallInfo) -> Self {
        // SAFETY: only the server can pass a value of type `internal`, and to a support function it passes a
        // request, which is cast by its tag. Outside a query, a request has no root or only part of one.
        let request = || unsafe {
            let [argument] = (**fcinfo).args.as_slice((**fcinfo).nargs as usize) else { return None };
            let node = argument.value.cast_mut_ptr::<Node>().as_mut().filter(|_| !argument.isnull)?;
            let planner = |root: *mut pg_sys::PlannerInfo| {
                root.as_ref()
                    .filter(|root| !root.glob.is_null() && !root.parse.is_null())
                    .map(|_| Planner::new(root))
            };
            Some(match node.type_ {
                NodeTag::T_SupportRequestSimplify => {
                    let request = &*std::ptr::from_mut(node).cast::<pg_sys::SupportRequestSimplify>();
                    Self::Simplify(Simplify {
                        planner: planner(request.root)?,
                        call: request.fcall.as_ref()?,
                    })
                }
                NodeTag::T_SupportRequestSelectivity => {
                    let request = &mut *argument.value.cast_mut_ptr::<pg_sys::SupportRequestSelectivity>();
                    Self::Selectivity(Selectivity { planner: planner(request.root)?, request })
                }
                NodeTag::T_SupportRequestIndexCondition => {
                    let request = &mut *argument.value.cast_mut_ptr::<pg_sys::SupportRequestIndexCondition>();
                    Self::IndexCondition(IndexCondition { planner: planner(request.root)?, request })
                }
                _ => return None,
            })
        };
        request().unwrap_or(Self::Other)
    }
}

/// Is there a simpler expression than this call?
pub struct Simplify<'m> {
    planner: Planner<'m>,
    call: &'m pg_sys::FuncExpr,
}

impl<'m> Simplify<'m> {
    pub fn answer(self, simplify: impl FnOnce(Planner<'m>, Expr<'m>) -> Option<Expr<'m>>) -> Returned<'m> {
        let memory = self.planner.memory;
        // SAFETY: the call lies on the server's stack, and so is copied. Its arguments are the query's.
        let call = unsafe { Expr::new(memory, memory.place(*self.call).cast()) };
        let Some(simpler) = call.and_then(|call| simplify(self.planner, call)) else {
            return Returned::nothing();
        };
        require(simpler.of().oid() == self.call.funcresulttype, "a call is simplified to another type");
        Returned::new(simpler.raw().into())
    }
}

/// What share of rows pass this call?
pub struct Selectivity<'m> {
    planner: Planner<'m>,
    request: &'m mut pg_sys::SupportRequestSelectivity,
}

impl<'m> Selectivity<'m> {
    pub fn arguments(&self) -> Vec<Expr<'m>> {
        // SAFETY: the list holds expressions of the query.
        unsafe { Expr::all_in(self.planner.memory, self.request.args) }
    }

    /// The one table whose columns the arguments use.
    pub fn relation(&self) -> Option<Relation<'m>> {
        let mut position = 0;
        // SAFETY: the arguments are expressions of this query.
        unsafe {
            pg_sys::bms_get_singleton_member(
                pg_sys::pull_varnos(self.planner.root, self.request.args.cast()),
                &mut position,
            )
        }
        .then(|| self.planner.relation(position as usize))?
    }

    pub fn answer(self, selectivity: f64) -> Returned<'m> {
        self.request.selectivity = selectivity.clamp(0.0, 1.0);
        Returned::new(std::ptr::from_mut(self.request).into())
    }

    /// Answers as for an operator on the same two arguments.
    pub fn answer_as(self, operator: Oid) -> Returned<'m> {
        let pg_sys::SupportRequestSelectivity { root, args, inputcollid, varRelid, is_join, .. } =
            *self.request;
        let ([left, right], false) = (&self.arguments()[..], is_join) else { return Returned::nothing() };
        left.compare(operator, *right, inputcollid);
        // SAFETY: the arguments are this query's, and `compare` has checked that the operator takes them.
        self.answer(unsafe {
            intact(|| raw::restriction_selectivity(root, operator, args, inputcollid, varRelid))
        })
    }
}

/// Can an index on one of this call's arguments answer it?
pub struct IndexCondition<'m> {
    planner: Planner<'m>,
    request: &'m mut pg_sys::SupportRequestIndexCondition,
}

impl<'m> IndexCondition<'m> {
    /// Answers that the call is exactly this operator on the same two arguments, the first of which is indexed.
    pub fn answer_as(self, operator: Oid) -> Returned<'m> {
        let (request, memory) = (self.request, self.planner.memory);
        // SAFETY: the call and the index are this query's.
        unsafe {
            if let Some(call) = Expr::new(memory, request.node)
                && let [indexed, query] = call.operands()[..]
                && request.indexarg == 0
                && pg_sys::op_in_opfamily(operator, request.opfamily)
                && pg_sys::is_pseudo_constant_for_index(request.root, query.raw(), request.index)
            {
                request.lossy = false;
                return Returned::new(
                    nodes::list(memory, [indexed.compare(operator, query, Oid::INVALID).raw()]).into(),
                );
            }
        }
        Returned::nothing()
    }
}
