//! The server's settings.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_void};

use pgrx::pg_sys;

use super::{c_string, string};

/// The value of a setting, if the server knows it.
pub fn setting(name: &CStr) -> Option<String> {
    // SAFETY: the server gives NULL or a C string, which is copied at once.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| string(value))
    }
}

/// The value of a setting, if it reads as a boolean.
pub fn boolean(name: &CStr) -> Option<bool> {
    let (text, mut value) = (c_string(&setting(name)?), false);
    // SAFETY: the text is a C string.
    unsafe { pg_sys::parse_bool(text.as_ptr(), &mut value) }.then_some(value)
}

/// Runs `work` with some settings changed, then restores them and any that it set. So does an error, as it aborts the (sub)transaction.
pub fn with_settings<R>(settings: &[(&CStr, String)], work: impl FnOnce() -> R) -> R {
    // SAFETY: the level is ended below, or by the abort.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    for (name, value) in settings {
        set(name, value, pg_sys::GucAction::GUC_ACTION_SAVE);
    }
    let result = work();
    // SAFETY: the level is the one begun above.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    result
}

/// Changes a setting until the transaction ends if `is_local`, and otherwise for the connection.
pub fn change(name: &CStr, value: &str, is_local: bool) {
    use pg_sys::GucAction::{GUC_ACTION_LOCAL, GUC_ACTION_SET};
    set(name, value, if is_local { GUC_ACTION_LOCAL } else { GUC_ACTION_SET });
}

/// Changes a setting with the extension's authority.
fn set(name: &CStr, value: &str, action: pg_sys::GucAction::Type) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both texts are C strings, which the server copies.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            c_string(value).as_ptr(),
            context,
            source,
            action,
            true,
            0,
            false,
        )
    };
}

/// Refuses any setting with this prefix that has not been defined.
pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: the prefix is a C string, which the server copies.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// A hidden setting that only this library can give a value. Parallel workers inherit settings, and no other memory.
pub struct Sealed {
    pub name: &'static CStr,
    value: Cell<*mut c_char>,
}

// SAFETY: a backend has one thread.
unsafe impl Sync for Sealed {}

thread_local! {
    /// The one value that such a setting will take next.
    static ALLOWED: RefCell<Option<String>> = const { RefCell::new(None) };
    /// See [`Source::Statement`].
    static REPLANS_AT: Cell<Option<(u8, &'static Sealed)>> = const { Cell::new(None) };
}

/// Where a [`Sealed`] setting gets its values.
pub enum Source {
    /// [`Sealed::publish`]
    Library,
    /// Any role's `SET` that [`Sealed::allow`] has let through, or that came before the library was loaded. Plans are
    /// made again when a value that starts with this byte comes or goes.
    Statement { replans_at: u8 },
}

impl Sealed {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, value: Cell::new(std::ptr::null_mut()) }
    }

    pub fn define(&'static self, description: &'static CStr, source: Source) {
        unsafe extern "C-unwind" fn check(
            value: *mut *mut c_char,
            _extra: *mut *mut c_void,
            _source: pg_sys::GucSource::Type,
        ) -> bool {
            // SAFETY: the server passes a pointer to NULL or to a C string.
            unsafe {
                (*value).is_null()
                    || **value == 0
                    || ALLOWED.take().is_some_and(|allowed| allowed == string(*value))
                    || pg_sys::InitializingParallelWorker
            }
        }
        unsafe extern "C-unwind" fn assign(value: *const c_char, _extra: *mut c_void) {
            // SAFETY: it is NULL or a C string, and this only marks plans.
            unsafe {
                let new = value.as_ref().map(|first| *first as u8);
                if REPLANS_AT.get().is_some_and(|(mark, old)| [new, old.first_byte()].contains(&Some(mark))) {
                    pg_sys::ResetPlanCache();
                }
            }
        }
        let (context, assign): (_, pg_sys::GucStringAssignHook) = match source {
            Source::Library => (pg_sys::GucContext::PGC_SUSET, None),
            Source::Statement { replans_at } => {
                REPLANS_AT.set(Some((replans_at, self)));
                ALLOWED.set(setting(self.name));
                (pg_sys::GucContext::PGC_USERSET, Some(assign))
            }
        };
        let flags = pg_sys::GUC_NO_SHOW_ALL
            | pg_sys::GUC_NO_RESET_ALL
            | pg_sys::GUC_NOT_IN_SAMPLE
            | pg_sys::GUC_DISALLOW_IN_FILE
            | pg_sys::GUC_SUPERUSER_ONLY;
        // SAFETY: the texts and the variable last as long as the process.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                self.name.as_ptr(),
                description.as_ptr(),
                std::ptr::null(),
                self.value.as_ptr(),
                c"".as_ptr(),
                context,
                flags as i32,
                Some(check),
                assign,
                None,
            );
        }
    }

    /// Empty until the setting is defined, whatever a user has set under its name.
    pub fn get(&self) -> String {
        // SAFETY: it is NULL, or a C string that the server keeps.
        unsafe { string(self.value.get()) }
    }

    /// `None` if it is empty.
    #[inline]
    pub fn first_byte(&self) -> Option<u8> {
        // SAFETY: as above.
        unsafe { self.value.get().as_ref().map(|first| *first as u8).filter(|first| *first != 0) }
    }

    /// Lets it be set to this value, once.
    pub fn allow(&self, value: &str) {
        ALLOWED.set((!value.is_empty()).then(|| value.to_owned()));
    }

    /// Sets it until the transaction ends.
    pub fn publish(&self, value: &str) {
        self.allow(value);
        set(self.name, value, pg_sys::GucAction::GUC_ACTION_LOCAL);
    }
}
