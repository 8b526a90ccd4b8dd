//! SQL run under the active snapshot. pgrx's own interface takes a transaction id and fresh snapshots.

use std::cell::{Cell, RefCell};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NullableDatum, Oid};

use super::boundary::{intact, raw, require};
use super::execution::Execution;
use super::memory::Memory;
use super::value::{Type, Value, Values};
use super::{datum, nodes};

thread_local! {
    /// The innermost [`Statement`] that is running.
    static RUNNING: Cell<pg_sys::SPIPlanPtr> = const { Cell::new(null_mut()) };
}

/// Puts back the one that was running before, after an error too.
struct Outer(pg_sys::SPIPlanPtr);

impl Drop for Outer {
    fn drop(&mut self) {
        RUNNING.set(self.0);
    }
}

impl Execution<'_> {
    /// Whether it is a [`Statement`] itself, and not one that its triggers or functions run.
    pub fn is_ours(self) -> bool {
        let plan = RUNNING.get();
        // SAFETY: a plan that is running is live, and so are its sources. The executor is given their own strings.
        !plan.is_null()
            && unsafe {
                nodes::iter::<pg_sys::CachedPlanSource>(pg_sys::SPI_plan_get_plan_sources(plan))
                    .any(|source| (*source).query_string == self.0.sourceText)
            }
    }
}

/// The value of a parameter.
#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Bigint(i64),
    Text(&'a str),
    Uuid(u128),
    Value(Value<'a>),
}

impl Argument<'_> {
    fn of(&self) -> Oid {
        match self {
            Self::Bigint(_) => pg_sys::INT8OID,
            Self::Text(_) => pg_sys::TEXTOID,
            Self::Uuid(_) => pg_sys::UUIDOID,
            Self::Value(value) => value.of().oid(),
        }
    }

    /// `memory` is the current context.
    fn datum(&self, memory: Memory<'_>) -> Datum {
        match self {
            Self::Bigint(number) => (*number).into(),
            Self::Text(text) => datum::text(text.as_bytes()),
            Self::Uuid(number) => memory.place(number.to_be_bytes()).into(),
            Self::Value(value) => value.datum(),
        }
    }
}

/// A statement planned once, and kept until this is dropped.
pub struct Statement {
    plan: pg_sys::SPIPlanPtr,
    types: Vec<Oid>,
}

/// Runs a statement once. `read` is given the first column of its first row, if that is not NULL.
pub fn run<R>(
    sql: &str,
    arguments: &[Argument<'_>],
    read_only: bool,
    read: impl FnOnce(Value<'_>) -> Option<R>,
) -> Option<R> {
    Statement::prepare(sql, &arguments.iter().map(Argument::of).collect::<Vec<_>>())
        .run(arguments, read_only, read)
}

/// A statement that is planned once for the life of the process. The server plans it again when it must.
pub fn kept(sql: &'static str, arguments: &[Argument<'_>]) -> &'static Statement {
    thread_local! {
        static KEPT: RefCell<Vec<(&'static str, &'static Statement)>> = const { RefCell::new(Vec::new()) };
    }
    KEPT.with_borrow(|kept| kept.iter().find(|(text, _)| *text == sql).map(|(_, statement)| *statement))
        .unwrap_or_else(|| {
            let types: Vec<_> = arguments.iter().map(Argument::of).collect();
            let statement = &*Box::leak(Box::new(Statement::prepare(sql, &types)));
            KEPT.with_borrow_mut(|kept| kept.push((sql, statement)));
            statement
        })
}

impl Statement {
    pub fn prepare(sql: &str, types: &[Oid]) -> Self {
        let (sql, mut types) = (super::c_string(sql), types.to_vec());
        let (text, count, first) = (sql.as_ptr(), types.len() as i32, types.as_mut_ptr());
        // SAFETY: SPI is connected throughout, and copies the text and the types. An abort disconnects it.
        unsafe {
            pg_sys::SPI_connect();
            let plan = intact(|| raw::SPI_prepare(text, count, first));
            require(!plan.is_null(), "could not prepare a statement");
            pg_sys::SPI_keepplan(plan);
            pg_sys::SPI_finish();
            Self { plan, types }
        }
    }

    /// As [`run`]. The arguments must have the types that the statement was prepared with.
    pub fn run<R>(
        &self,
        arguments: &[Argument<'_>],
        read_only: bool,
        read: impl FnOnce(Value<'_>) -> Option<R>,
    ) -> Option<R> {
        require(
            arguments.iter().map(Argument::of).eq(self.types.iter().copied()),
            "a statement is given other types than it takes",
        );
        let _outer = Outer(RUNNING.replace(self.plan));
        // SAFETY: the arguments have the plan's types. They and the result lie in SPI's memory, which lasts until
        // it is disconnected. An abort disconnects it.
        unsafe {
            let outer = Memory::current();
            pg_sys::SPI_connect();
            let mut values: Vec<_> =
                arguments.iter().map(|argument| argument.datum(Memory::current())).collect();
            let (plan, values, snapshot) = (self.plan, values.as_mut_ptr(), super::snapshot::active());
            let status = intact(|| {
                raw::SPI_execute_snapshot(
                    plan,
                    values,
                    std::ptr::null(),
                    snapshot,
                    null_mut(),
                    read_only,
                    true,
                    0,
                )
            });
            require(status >= 0, "could not run a statement");
            let result = pg_sys::SPI_tuptable.as_ref().filter(|rows| rows.numvals > 0).and_then(|rows| {
                let mut isnull = false;
                let value = pg_sys::SPI_getbinval(*rows.vals, rows.tupdesc, 1, &mut isnull);
                let (types, datums) =
                    ([Type::of(pg_sys::SPI_gettypeid(rows.tupdesc, 1))], [NullableDatum { value, isnull }]);
                outer.enter(|| read(Values::new(&types, &datums).get(0)?))
            });
            pg_sys::SPI_finish();
            result
        }
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        // After an error it is leaked rather than call the server while unwinding.
        if !std::thread::panicking() {
            // SAFETY: the plan was kept, and is not running.
            unsafe { pg_sys::SPI_freeplan(self.plan) };
        }
    }
}
