//! Reading bare datums without copying them, for the wrappers beside this file.

use pgrx::pg_sys::{self, Datum};
use pgrx::varlena;

use super::allocator;
use super::boundary::{intact, raw};

/// The payload of a variable-length value, detoasted into the current memory context if need be.
///
/// # Safety
/// `datum` is a varlena that outlives `'a`, as does the current memory context.
#[inline]
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise. It is read only once it is in line and not compressed.
    unsafe {
        let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
        if varlena::varatt_is_1b_e(value) || !(varlena::varatt_is_1b(value) || varlena::varatt_is_4b_u(value))
        {
            value = detoasted(value);
        }
        let bytes = varlena::varlena_to_byte_slice(value);
        allocator::expect(bytes.len());
        bytes
    }
}

/// # Safety
/// As for [`bytes`].
#[inline(never)]
unsafe fn detoasted(value: *mut pg_sys::varlena) -> *mut pg_sys::varlena {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::pg_detoast_datum_packed(value) }
}

/// A variable-length value as it is stored, header and all, unless it is stored out of line. It cannot raise an error.
///
/// # Safety
/// `datum` is a varlena that outlives `'a`.
#[inline(always)]
pub unsafe fn inline_image<'a>(datum: Datum) -> Option<&'a [u8]> {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the caller's promise. The header gives the size.
    unsafe {
        let size = match varlena::varatt_is_1b(value) {
            true if varlena::varatt_is_1b_e(value) => return None,
            true => varlena::varsize_1b(value),
            false => varlena::varsize_4b(value),
        };
        Some(std::slice::from_raw_parts(value.cast(), size))
    }
}

/// The size of a variable-length value once it has been detoasted.
///
/// # Safety
/// `datum` is a varlena.
pub unsafe fn size(datum: Datum) -> usize {
    // SAFETY: the caller's promise. It reads only headers.
    unsafe { toast_raw_datum_size(datum) }
}

/// The JSON text of a `jsonb` value.
///
/// # Safety
/// As for [`bytes`], of a `jsonb`.
pub unsafe fn jsonb_text<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise. The text is a new C string.
    unsafe {
        let jsonb = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
        let size = varlena::varsize(jsonb.cast()) as i32;
        let text = pg_sys::JsonbToCString(std::ptr::null_mut(), &raw mut (*jsonb).root, size);
        let text = std::ffi::CStr::from_ptr(text).to_bytes();
        allocator::expect(text.len());
        text
    }
}

/// The elements of a list: an array of one dimension with no NULL. Any other array gives `None`.
///
/// # Safety
/// As for [`bytes`], of an array.
unsafe fn list<'a>(datum: Datum) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    let payload = unsafe { bytes(datum) };
    let word = |at: usize| payload.get(at..at + 4)?.try_into().ok().map(i32::from_ne_bytes);
    // The header is: dimensions, offset of the data if there are NULLs, element type, length, lower bound.
    match (word(0)?, word(4)?) {
        (0, _) => Some(&[]),
        (1, 0) => payload.get(20..),
        (1, offset) => {
            let present: u32 =
                payload.get(20..offset as usize - 4)?.iter().map(|byte| byte.count_ones()).sum();
            (present as i32 == word(12)?).then(|| payload.get(offset as usize - 4..))?
        }
        _ => None,
    }
}

/// # Safety
/// As for [`bytes`], of a `text[]`.
pub unsafe fn text_list<'a>(datum: Datum) -> Option<impl Iterator<Item = &'a [u8]>> {
    // SAFETY: the caller's promise.
    let mut rest = unsafe { list(datum) }?;
    // Elements always have a four-byte header, whose alignment is unknown inside a packed array.
    Some(std::iter::from_fn(move || {
        super::may_stop();
        let header = u32::from_ne_bytes(*rest.first_chunk()?);
        let size = if cfg!(target_endian = "little") { header >> 2 } else { header } as usize;
        let element = rest.get(4..size)?;
        rest = rest.get(size.next_multiple_of(4)..).unwrap_or_default();
        Some(element)
    }))
}

/// # Safety
/// As for [`bytes`], of a `bigint[]`.
pub unsafe fn bigint_list(datum: Datum) -> Option<Box<[i64]>> {
    // SAFETY: the caller's promise.
    Some(unsafe { list(datum) }?.as_chunks().0.iter().map(|chunk| i64::from_ne_bytes(*chunk)).collect())
}

/// Whether two values of a type have the same bytes, once detoasted.
///
/// # Safety
/// Both are of a type with this length and manner of passing.
pub unsafe fn are_identical(left: Datum, right: Datum, by_value: bool, length: i16) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        if length == -1 {
            bytes(left) == bytes(right)
        } else {
            pg_sys::ffi::pg_guard_ffi_boundary(|| datumIsEqual(left, right, by_value, length.into()))
        }
    }
}

unsafe extern "C-unwind" {
    fn datumIsEqual(left: Datum, right: Datum, by_value: bool, length: i32) -> bool;
    fn toast_raw_datum_size(value: Datum) -> usize;
}

/// A `text` in the current memory context.
pub fn text(value: &[u8]) -> Datum {
    let length = i32::try_from(value.len()).unwrap_or(i32::MAX);
    // SAFETY: the server copies that many bytes, or refuses.
    unsafe { intact(|| raw::cstring_to_text_with_len(value.as_ptr().cast(), length)) }.into()
}
