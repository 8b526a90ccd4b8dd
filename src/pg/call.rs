//! Functions that take their arguments raw: variadic ones, triggers, and those called for every row.

use pgrx::{PgMemoryContexts, pg_sys};

/// Exports `$symbol` with the version-1 calling convention.
///
/// A `$shortcut` may answer first. It runs outside pgrx's guard, so it must neither panic nor raise an error.
macro_rules! export {
    ($symbol:ident, $info:ident, $body:path $(, $shortcut:path)?) => {
        #[unsafe(no_mangle)]
        pub extern "C" fn $info() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(fcinfo: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            #[inline(never)]
            unsafe fn guarded(call: $crate::pg::call::Call) -> pgrx::pg_sys::Datum {
                unsafe { pgrx::pg_sys::panic::pgrx_extern_c_guard(|| $body(call).into()) }
            }
            let call = unsafe { $crate::pg::call::Call::new(fcinfo) };
            $(if let Some(answer) = $shortcut(call) {
                return answer.into();
            })?
            unsafe { guarded(call) }
        }
    };
}
pub(crate) use export;

#[derive(Clone, Copy)]
pub struct Call(pg_sys::FunctionCallInfo);

impl Call {
    /// # Safety
    /// `fcinfo` is that of the call in progress, and the result does not outlive it.
    pub unsafe fn new(fcinfo: pg_sys::FunctionCallInfo) -> Self {
        Self(fcinfo)
    }

    pub fn raw(self) -> pg_sys::FunctionCallInfo {
        self.0
    }

    #[inline]
    pub fn arguments(&self) -> &[pg_sys::NullableDatum] {
        unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }
    }

    pub fn argument(&self, position: usize) -> Option<pg_sys::Datum> {
        self.arguments().get(position).filter(|argument| !argument.isnull).map(|argument| argument.value)
    }

    /// An argument that the function declares as `text`.
    pub fn text(&self, position: usize) -> Option<&str> {
        std::str::from_utf8(unsafe { super::datum::bytes(self.argument(position)?) }).ok()
    }

    pub fn argument_type(self, position: usize) -> pg_sys::Oid {
        unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, position as i32) }
    }

    /// Whether the argument is the same at each call from this place in the plan.
    pub fn is_constant(self, position: usize) -> bool {
        unsafe {
            let call = super::nodes::as_call((*(*self.0).flinfo).fn_expr);
            let argument = call.and_then(|call| super::nodes::items((*call).args).get(position).copied());
            argument.is_some_and(|argument| pgrx::is_a(argument, pg_sys::NodeTag::T_Const))
        }
    }

    /// The state of this place in the plan, made on first use and dropped with the plan's memory.
    ///
    /// # Safety
    /// A function always uses the same `T`, and is not entered again from the same place while it holds the state.
    #[inline]
    pub unsafe fn state<'a, T>(self, make: impl FnOnce() -> T) -> &'a mut T {
        unsafe {
            let function = (*self.0).flinfo;
            if (*function).fn_extra.is_null() {
                let state = make();
                (*function).fn_extra =
                    PgMemoryContexts::For((*function).fn_mcxt).leak_and_drop_on_delete(state).cast();
            }
            &mut *(*function).fn_extra.cast()
        }
    }

    /// The state, if an earlier call has made it.
    ///
    /// # Safety
    /// As for [`Self::state`].
    #[inline(always)]
    pub unsafe fn earlier_state<'a, T>(self) -> Option<&'a T> {
        unsafe { (*(*self.0).flinfo).fn_extra.cast::<T>().as_ref() }
    }

    /// The trigger event, when called for each row of this `TRIGGER_EVENT_*` operation.
    pub fn row_trigger(&self, operation: u32) -> Option<&pg_sys::TriggerData> {
        let mask = pg_sys::TRIGGER_EVENT_OPMASK | pg_sys::TRIGGER_EVENT_ROW;
        self.trigger().filter(|event| event.tg_event & mask == operation | pg_sys::TRIGGER_EVENT_ROW)
    }

    /// The trigger event, when called as a trigger.
    pub fn trigger(&self) -> Option<&pg_sys::TriggerData> {
        unsafe {
            let context = (*self.0).context;
            pgrx::is_a(context, pg_sys::NodeTag::T_TriggerData).then(|| &*context.cast())
        }
    }
}
