//! Arrays that are kept outside the server's memory, and returned many times.

use pgrx::pg_sys::{self, Datum, Oid};

use super::boundary::require;
use super::call::Returned;
use super::memory::Memory;
use super::value::Value;

/// An element on its way into an array.
#[derive(Clone, Copy)]
pub enum Element<'a> {
    Text(&'a [u8]),
    Integer(i64),
    Uuid([u8; 16]),
}

/// The four bytes that start a varlena of `size` bytes, themselves included.
fn header(size: usize) -> [u8; 4] {
    require(size < 1 << 30, "an array is too large");
    (if cfg!(target_endian = "little") { size << 2 } else { size } as u32).to_ne_bytes()
}

/// Adds an element to the data of an array of type `of`, if that type has such a value.
pub fn pack(data: &mut Vec<u8>, of: Oid, element: Element<'_>) {
    match (of, element) {
        (pg_sys::TEXTOID, Element::Text(text)) => {
            data.extend(header(4 + text.len()));
            data.extend(text);
            data.resize(data.len().next_multiple_of(4), 0);
        }
        (pg_sys::INT2OID, Element::Integer(number)) => {
            data.extend(i16::try_from(number).into_iter().flat_map(i16::to_ne_bytes))
        }
        (pg_sys::INT4OID, Element::Integer(number)) => {
            data.extend(i32::try_from(number).into_iter().flat_map(i32::to_ne_bytes))
        }
        (pg_sys::INT8OID, Element::Integer(number)) => data.extend(number.to_ne_bytes()),
        (pg_sys::UUIDOID, Element::Uuid(bytes)) => data.extend(bytes),
        _ => {}
    }
}

/// How many whole elements of a type the data holds.
fn count(of: Oid, mut data: &[u8]) -> usize {
    match of {
        pg_sys::INT2OID => data.len() / 2,
        pg_sys::INT4OID => data.len() / 4,
        pg_sys::INT8OID => data.len() / 8,
        pg_sys::UUIDOID => data.len() / 16,
        pg_sys::TEXTOID => std::iter::from_fn(|| {
            let first = *data.first_chunk()?;
            let size =
                (u32::from_ne_bytes(first) >> if cfg!(target_endian = "little") { 2 } else { 0 }) as usize;
            data = data.get(size.next_multiple_of(4)..).filter(|_| size >= 4 && header(size) == first)?;
            Some(())
        })
        .count(),
        _ => 0,
    }
}

/// The array whose data [`pack`] made.
pub fn unpack<'m>(memory: Memory<'m>, of: Oid, data: &[u8]) -> Returned<'m> {
    // After the size come the dimensions, the offset of the data if there are NULLs, the type, the length and the lower bound.
    let (words, data) = match count(of, data) as u32 {
        0 => (vec![0, 0, of.to_u32()], &[][..]),
        count => (vec![1, 0, of.to_u32(), count, 1], data),
    };
    let words: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
    Returned::new(memory.concat(&[&header(4 + words.len() + data.len()), &words, data]).into())
}

/// An array of any type.
pub struct Array(Box<[u8]>);

impl Array {
    pub fn of(value: Value<'_>) -> Option<Self> {
        // SAFETY: it is an array, and is detoasted first.
        let copy = || unsafe { Self::copy_of(pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()).into()) };
        (value.of().element() != Oid::INVALID).then(copy)
    }

    /// # Safety
    /// `array` is an array that is not toasted.
    pub(super) unsafe fn copy_of(array: Datum) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { super::datum::inline_image(array) }.unwrap_or_default().into())
    }

    pub fn returned<'m>(&self, memory: Memory<'m>) -> Returned<'m> {
        Returned::new(memory.concat(&[&self.0]).into())
    }
}
