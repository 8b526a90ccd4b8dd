//! Functions that the server calls: variadic ones, triggers, those called for every row, and those that run a
//! user's code. As with any C function, the declaration in sql/native.sql must give the type that is returned.

use std::cell::OnceCell;
use std::marker::PhantomData;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use super::expr::Expr;
use super::memory::Memory;
use super::value::{Kind, Type, Value, Values};
use super::{allocator, boundary, datum};

/// Exports `$symbol` with the version-1 calling convention. `$body` takes a [`Call`], or a planner's request.
///
/// A `$shortcut` may answer first, from the state that an earlier call left. It runs with no guard, so if it
/// panics or calls the server, and that fails, the process ends.
macro_rules! export {
    ($symbol:ident, $info:ident, $body:path $(, $shortcut:path)?) => {
        $crate::pg::call::export!(@info $info);

        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(fcinfo: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            // SAFETY: the server is calling, and this function has only ever had this body.
            unsafe {
                $(if let Some(answer) = $crate::pg::call::shortcut(&fcinfo, $body, $shortcut) {
                    return answer.into();
                })?
                $crate::pg::call::run(&fcinfo, $body)
            }
        }
    };
    (@info $info:ident) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        pub extern "C" fn $info() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }
    };
}
pub(crate) use export;

/// What the body of an exported function takes.
pub trait FromCall<'a> {
    /// # Safety
    /// This is the call in progress, of a function that always takes this type.
    unsafe fn from_call(fcinfo: &'a FunctionCallInfo) -> Self;
}

/// A value made for a function to return.
pub struct Returned<'a>(Option<Datum>, PhantomData<&'a ()>);

impl Returned<'_> {
    pub(super) fn new(datum: Datum) -> Self {
        Self(Some(datum), PhantomData)
    }

    /// The `jsonb` that a text stands for.
    pub fn jsonb(text: String) -> Self {
        let text = std::ffi::CString::new(text).unwrap_or_default();
        // SAFETY: this is the type's input function, which reads a C string.
        Self::new(unsafe {
            pg_sys::OidInputFunctionCall(
                pg_sys::F_JSONB_IN.into(),
                text.as_ptr().cast_mut(),
                pg_sys::JSONBOID,
                -1,
            )
        })
    }

    /// What a statement's trigger returns, and a support function that has nothing to say.
    pub fn nothing() -> Self {
        Self::new(Datum::null())
    }
}

impl From<bool> for Returned<'_> {
    fn from(value: bool) -> Self {
        Self::new(value.into())
    }
}

impl From<Option<String>> for Returned<'_> {
    fn from(text: Option<String>) -> Self {
        Self(text.map(|text| datum::text(text.as_bytes())), PhantomData)
    }
}

/// # Safety
/// As for [`FromCall::from_call`] and [`boundary::guard`].
#[inline(never)]
pub unsafe fn run<'a, A: FromCall<'a>, R: Into<Returned<'a>>>(
    fcinfo: &'a FunctionCallInfo,
    body: impl FnOnce(A) -> R,
) -> Datum {
    // SAFETY: the caller's promise.
    unsafe {
        let result = boundary::guard(|| {
            super::may_stop();
            body(A::from_call(fcinfo)).into().0
        });
        (**fcinfo).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

/// # Safety
/// This is the call in progress, of a function whose body is always `_body`.
#[inline(always)]
pub unsafe fn shortcut<'a, S: 'static>(
    fcinfo: &'a FunctionCallInfo,
    _body: impl FnOnce(Call<'a, S>) -> bool,
    answer: impl FnOnce(&'a S, Values<'a>) -> Option<bool>,
) -> Option<bool> {
    // SAFETY: only that body has written `fn_extra`, so it is NULL or a site with this type of state.
    let site = unsafe { (*(**fcinfo).flinfo).fn_extra.cast::<Site<S>>().as_ref() }?;
    answer(site.state.get()?, Call { fcinfo: *fcinfo, site }.arguments())
}

/// One place in a plan at which a function is called. It is dropped with the plan's memory.
struct Site<S> {
    types: Box<[Type]>,
    state: OnceCell<S>,
}

/// The call in progress, of a function that keeps an `S` at each place in a plan.
pub struct Call<'a, S = ()> {
    fcinfo: FunctionCallInfo,
    site: &'a Site<S>,
}

impl<S> Clone for Call<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Call<'_, S> {}

impl<'a, S: 'static> FromCall<'a> for Call<'a, S> {
    #[inline]
    unsafe fn from_call(fcinfo: &'a FunctionCallInfo) -> Self {
        // SAFETY: `fn_extra` belongs to this function, and `fn_mcxt` outlives every call through it.
        unsafe {
            let function = (**fcinfo).flinfo;
            if (*function).fn_extra.is_null() {
                let of = |position: i16| Type::of(pg_sys::get_fn_expr_argtype(function, position.into()));
                let site =
                    Site::<S> { types: (0..(**fcinfo).nargs).map(of).collect(), state: OnceCell::new() };
                (*function).fn_extra =
                    PgMemoryContexts::For((*function).fn_mcxt).leak_and_drop_on_delete(site).cast();
            }
            Self { fcinfo: *fcinfo, site: &*(*function).fn_extra.cast() }
        }
    }
}

impl<'a, S> Call<'a, S> {
    pub(super) fn raw(self) -> FunctionCallInfo {
        self.fcinfo
    }

    pub fn memory(self) -> Memory<'a> {
        // SAFETY: the context in which the server called outlives the call.
        unsafe { Memory::current() }
    }

    #[inline(always)]
    pub fn arguments(self) -> Values<'a> {
        // SAFETY: the types are those of the expressions that the server evaluated for this call.
        unsafe { Values::new(&self.site.types, (*self.fcinfo).args.as_slice((*self.fcinfo).nargs as usize)) }
    }

    /// Makes room for what other functions of ours may copy of the arguments, or raises an error.
    pub fn expect_copies(self) {
        for value in self.arguments().iter().flatten() {
            if matches!(value.of().kind(), Kind::Text | Kind::TextArray | Kind::Json | Kind::Jsonb) {
                // SAFETY: these types are varlenas.
                allocator::expect(unsafe { datum::size(value.datum()) });
            }
        }
    }

    pub fn argument(self, position: usize) -> Option<Value<'a>> {
        self.arguments().get(position)
    }

    pub fn text(self, position: usize) -> Option<&'a str> {
        self.argument(position)?.text()
    }

    /// As a function that pgrx exports would take it: NULL, or bytes that are not UTF-8, raise an error.
    pub fn required_text(self, position: usize) -> &'a str {
        self.text(position).unwrap_or_else(|| crate::error::not_utf8())
    }

    pub fn argument_type(self, position: usize) -> Type {
        self.site.types.get(position).copied().unwrap_or_else(|| Type::of(pg_sys::Oid::INVALID))
    }

    /// The call as it stands in the plan.
    pub fn expression(self) -> Option<Expr<'a>> {
        // SAFETY: `fn_expr` is NULL or part of the plan that is running.
        unsafe { Expr::new(self.memory(), (*(*self.fcinfo).flinfo).fn_expr) }
    }

    /// Whether the argument is the same at each call from this place in the plan.
    pub fn is_constant(self, position: usize) -> bool {
        self.expression()
            .is_some_and(|call| call.operands().get(position).is_some_and(|argument| argument.is_constant()))
    }

    /// The state of this place in the plan, made on first use.
    #[inline(always)]
    pub fn state(self, make: impl FnOnce() -> S) -> &'a S {
        self.site.state.get_or_init(make)
    }
}
