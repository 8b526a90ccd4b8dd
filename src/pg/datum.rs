//! Reading and building values without copying them.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

/// The payload of a variable-length value, detoasted into the current memory context if need be.
///
/// # Safety
/// `datum` is a varlena that outlives `'a`, as does the current memory context.
#[inline]
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    unsafe {
        let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
        if varlena::varatt_is_1b_e(value) || !(varlena::varatt_is_1b(value) || varlena::varatt_is_4b_u(value))
        {
            value = pg_sys::pg_detoast_datum_packed(value);
        }
        varlena::varlena_to_byte_slice(value)
    }
}

/// A variable-length value as it is stored, header and all, unless it is stored out of line. It cannot raise an error.
///
/// # Safety
/// `datum` is a varlena that outlives `'a`.
#[inline(always)]
pub unsafe fn inline_image<'a>(datum: Datum) -> Option<&'a [u8]> {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    unsafe {
        let size = match varlena::varatt_is_1b(value) {
            true if varlena::varatt_is_1b_e(value) => return None,
            true => varlena::varsize_1b(value),
            false => varlena::varsize_4b(value),
        };
        Some(std::slice::from_raw_parts(value.cast(), size))
    }
}

/// The JSON text of a `jsonb` value.
///
/// # Safety
/// As for [`bytes`], of a `jsonb`.
pub unsafe fn jsonb_text<'a>(datum: Datum) -> &'a [u8] {
    unsafe {
        let jsonb = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
        let size = varlena::varsize(jsonb.cast()) as i32;
        std::ffi::CStr::from_ptr(pg_sys::JsonbToCString(std::ptr::null_mut(), &raw mut (*jsonb).root, size))
            .to_bytes()
    }
}

/// The elements of a list: an array of one dimension with no NULL. Any other array gives `None`.
///
/// # Safety
/// As for [`bytes`], of an array.
unsafe fn list<'a>(datum: Datum) -> Option<&'a [u8]> {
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
    let mut rest = unsafe { list(datum) }?;
    // Elements always have a four-byte header, whose alignment is unknown inside a packed array.
    Some(std::iter::from_fn(move || {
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
    Some(unsafe { list(datum) }?.as_chunks().0.iter().map(|chunk| i64::from_ne_bytes(*chunk)).collect())
}

/// Whether two values of a type have the same bytes, once detoasted.
///
/// # Safety
/// Both are of a type with this length and manner of passing.
pub unsafe fn are_identical(left: Datum, right: Datum, by_value: bool, length: i16) -> bool {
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
}

pub fn text(value: &[u8]) -> Datum {
    unsafe { pg_sys::cstring_to_text_with_len(value.as_ptr().cast(), value.len() as i32) }.into()
}

/// A copy of a `uuid`, or of the image of any other value passed by reference, in the current memory context.
pub fn copy(image: &[u8]) -> Datum {
    unsafe {
        let copy = pg_sys::palloc(image.len()).cast::<u8>();
        copy.copy_from_nonoverlapping(image.as_ptr(), image.len());
        copy.into()
    }
}

/// The image of a variable-length value, which [`copy`] turns back into one.
///
/// # Safety
/// `datum` is a varlena.
pub unsafe fn image(datum: Datum) -> Box<[u8]> {
    unsafe {
        let value = pg_sys::pg_detoast_datum(datum.cast_mut_ptr());
        std::slice::from_raw_parts(value.cast::<u8>(), varlena::varsize(value)).into()
    }
}

/// The image of an array, which [`copy`] turns into a value.
///
/// # Safety
/// Each element is a value of `element_type`.
pub unsafe fn array_image(element_type: Oid, mut elements: Vec<Datum>) -> Box<[u8]> {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    unsafe {
        pg_sys::get_typlenbyvalalign(element_type, &mut length, &mut by_value, &mut align);
        let count = elements.len() as i32;
        let array = pg_sys::construct_array(
            elements.as_mut_ptr(),
            count,
            element_type,
            length.into(),
            by_value,
            align,
        );
        let image = image(array.into());
        pg_sys::pfree(array.cast());
        image
    }
}

/// Runs `work` in a memory context of its own, which is then freed.
pub fn in_scratch_memory<R>(work: impl FnOnce() -> R) -> R {
    unsafe {
        let outer = pg_sys::CurrentMemoryContext;
        let scratch =
            pg_sys::AllocSetContextCreateInternal(outer, c"chunk_clearance".as_ptr(), 0, 8 << 10, 8 << 20);
        pg_sys::CurrentMemoryContext = scratch;
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}
