//! A subquery from a stored policy, run by itself.
//!
//! No name is looked up again, so it needs the privileges that the policy needs, and no others.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, NullableDatum, Oid};

use super::array::Array;
use super::boundary::{self, intact, raw, require};
use super::expr::Expr;
use super::memory::{Arena, Memory};
use super::value::{Type, Values};
use super::{nodes, snapshot};

/// Stands for the text of these queries, and its address tells them from a user's.
pub(super) static SOURCE: &CStr = c"<a subquery of a policy>";

/// `SELECT column FROM table WHERE condition`.
#[derive(Clone, Copy)]
pub struct Subquery<'m> {
    query: *mut pg_sys::Query,
    table: Oid,
    column: Expr<'m>,
    condition: Expr<'m>,
}

impl<'m> Expr<'m> {
    /// The subquery of `EXISTS (...)`, if it has that form.
    pub fn as_exists(self) -> Option<Subquery<'m>> {
        // SAFETY: each node is cast by its tag or its place, and all last as long as this one.
        unsafe {
            let link = self.view::<pg_sys::SubLink>(NodeTag::T_SubLink)?;
            let query = nodes::cast::<pg_sys::Query>(link.subselect, NodeTag::T_Query)?;
            let table = (**nodes::items::<pg_sys::RangeTblEntry>((*query).rtable).first()?).relid;
            let column = (**nodes::items::<pg_sys::TargetEntry>((*query).targetList).first()?).expr;
            let (column, condition) =
                (Self::new(self.memory(), column.cast())?, (*query).jointree.as_ref()?.quals);
            Some(Subquery { query, table, column, condition: Self::new(self.memory(), condition)? })
        }
    }
}

impl<'m> Subquery<'m> {
    pub fn table(self) -> Oid {
        self.table
    }

    pub fn column(self) -> Expr<'m> {
        self.column
    }

    pub fn condition(self) -> Expr<'m> {
        self.condition
    }

    /// Plans it with another condition, which may have parameters but no columns of the outer query. The table is
    /// read with the privileges and policies of `role`.
    pub fn plan(self, condition: Expr<'_>, role: Oid) -> Plan {
        let arena = Arena::default();
        // SAFETY: only a copy is changed, and it is a SELECT that needs no outer query. All lies in the arena.
        let statement = arena.memory().enter(|| unsafe {
            let query = nodes::copy(arena.memory(), self.query);
            (*(*query).jointree).quals = nodes::copy(arena.memory(), condition.condition().raw());
            (*query).hasSubLinks |= condition.has_subquery();
            require(!pg_sys::contain_vars_of_level(query.cast(), 1), "a subquery needs its outer query");
            #[cfg(feature = "pg15")]
            let uses = nodes::items::<pg_sys::RangeTblEntry>((*query).rtable);
            #[cfg(not(feature = "pg15"))]
            let uses = nodes::items::<pg_sys::RTEPermissionInfo>((*query).rteperminfos);
            uses.into_iter().for_each(|used| (*used).checkAsUser = role);
            pg_sys::AcquireRewriteLocks(query, true, false);
            let [query] = nodes::items(pg_sys::QueryRewrite(query))[..] else {
                crate::error::internal("a subquery became several")
            };
            intact(|| raw::pg_plan_query(query, SOURCE.as_ptr(), 0, null_mut()))
        });
        Plan { statement, column: self.column.of(), _arena: arena }
    }
}

/// A planned subquery. It is not told of changes to its tables, so it is for one statement.
pub struct Plan {
    statement: *mut pg_sys::PlannedStmt,
    column: Type,
    _arena: Arena,
}

#[repr(C)]
struct Receiver<'a> {
    methods: pg_sys::DestReceiver,
    visit: &'a mut dyn FnMut(NullableDatum),
}

impl Plan {
    pub fn has_row(&self, parameters: Values<'_>) -> bool {
        let mut found = false;
        self.run(Arena::default().memory(), Some(parameters), 1, &mut |_| found = true);
        found
    }

    /// The column's values that are not NULL, as an array of a type that they can be passed as.
    pub fn array(&self, element: Oid) -> Array {
        let arena = Arena::default();
        // SAFETY: the values have the array's type, and each is copied into the arena as it comes.
        unsafe {
            require(pg_sys::IsBinaryCoercible(self.column.oid(), element), "a column does not fit its array");
            let memory = arena.memory().raw();
            let state = pg_sys::initArrayResult(element, memory, false);
            self.run(arena.memory(), None, 0, &mut |value| {
                if !value.isnull {
                    pg_sys::accumArrayResult(state, value.value, false, element, memory);
                }
            });
            Array::copy_of(pg_sys::makeArrayResult(state, memory))
        }
    }

    /// Visits the first column of the first `most` rows, or of all if that is 0, under the active snapshot.
    fn run(
        &self,
        memory: Memory<'_>,
        parameters: Option<Values<'_>>,
        most: u64,
        visit: &mut dyn FnMut(NullableDatum),
    ) {
        unsafe extern "C-unwind" fn receive(
            slot: *mut pg_sys::TupleTableSlot,
            receiver: *mut pg_sys::DestReceiver,
        ) -> bool {
            // SAFETY: the receiver is the one below, and the slot holds a row with a first column.
            unsafe {
                boundary::guard(|| {
                    let mut isnull = false;
                    let value = pg_sys::slot_getattr(slot, 1, &mut isnull);
                    ((*receiver.cast::<Receiver<'_>>()).visit)(NullableDatum { value, isnull });
                });
            }
            true
        }
        // SAFETY: the steps are the executor's own, in order, and the receiver outlives them. The server checks
        // each parameter's number and type against the plan.
        memory.enter(|| unsafe {
            let list = parameters.map_or(null_mut(), |parameters| {
                let list = pg_sys::makeParamList(parameters.types().len() as i32);
                let given = parameters.types().iter().zip(parameters.iter());
                for (position, (of, value)) in given.enumerate() {
                    let (isnull, value) =
                        (value.is_none(), value.map_or(pg_sys::Datum::null(), |value| value.datum()));
                    let parameter = pg_sys::ParamExternData { value, isnull, pflags: 0, ptype: of.oid() };
                    (*list).params.as_mut_ptr().add(position).write(parameter);
                }
                list
            });
            let methods = pg_sys::DestReceiver { receiveSlot: Some(receive), ..*pg_sys::None_Receiver };
            let mut receiver = Receiver { methods, visit };
            let (snapshot, receiver) = (snapshot::active(), (&raw mut receiver).cast());
            let query = pg_sys::CreateQueryDesc(
                self.statement,
                SOURCE.as_ptr(),
                snapshot,
                null_mut(),
                receiver,
                list,
                null_mut(),
                0,
            );
            pg_sys::PushActiveSnapshot((*query).snapshot);
            intact(|| {
                raw::ExecutorStart(query, 0);
                raw::ExecutorRun(
                    query,
                    pg_sys::ScanDirection::ForwardScanDirection,
                    most,
                    #[cfg(not(feature = "pg18"))]
                    true,
                );
            });
            pg_sys::ExecutorFinish(query);
            pg_sys::ExecutorEnd(query);
            pg_sys::PopActiveSnapshot();
            pg_sys::FreeQueryDesc(query);
        });
    }
}
