//! Arrays that are kept outside the server's memory, and returned many times.

use pgrx::pg_sys::{self, Datum, Oid};

use super::boundary::require;
use super::call::Returned;
use super::memory::Memory;
use super::value::Value;
use super::{may_stop, sort};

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

/// The elements of an array, end to end in the order in which they came.
pub struct Packed {
    of: Oid,
    data: Vec<u8>,
    count: usize,
    /// Where each text starts, in the array's order.
    texts: Vec<u32>,
}

impl Packed {
    pub fn new(of: Oid) -> Self {
        Self { of, data: Vec::new(), count: 0, texts: Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        self.data.capacity() + self.texts.capacity() * size_of::<u32>()
    }

    /// Adds an element, if the array's type has such a value.
    pub fn push(&mut self, element: Element<'_>) {
        may_stop();
        let (data, before) = (&mut self.data, self.count);
        let start = data.len();
        require(start < 1 << 30, "an array is too large");
        match (self.of, element) {
            (pg_sys::TEXTOID, Element::Text(text)) => {
                self.texts.push(start as u32);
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
        self.count = before + usize::from(data.len() > start);
    }

    /// Puts texts in the order of their bytes, each once.
    pub fn sort_texts(&mut self) {
        let text = |start: &u32| padded_text(&self.data, *start).get(4..);
        self.count -= self.texts.len();
        sort::in_place(&mut self.texts, |left, right| text(left).cmp(&text(right)));
        self.texts.dedup_by_key(|start| text(start));
        self.count += self.texts.len();
        self.texts.shrink_to_fit();
        self.data.shrink_to_fit();
    }

    pub fn returned<'m>(&self, memory: Memory<'m>) -> Returned<'m> {
        // After the size come the dimensions, the offset of the data if there are NULLs, the type, the length and the lower bound.
        let words = match self.count as u32 {
            0 => vec![0, 0, self.of.to_u32()],
            count => vec![1, 0, self.of.to_u32(), count, 1],
        };
        let words: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
        let texts = self.texts.iter().map(|start| padded_text(&self.data, *start));
        let data = texts.chain(self.texts.is_empty().then_some(&*self.data));
        let size = header(4 + words.len() + data.clone().map(<[u8]>::len).sum::<usize>());
        Returned::new(memory.concat([&size[..], &words].into_iter().chain(data)).into())
    }
}

/// With its header. A text has no zero byte, so the padding changes no order.
#[inline]
fn padded_text(data: &[u8], start: u32) -> &[u8] {
    let data = data.get(start as usize..).unwrap_or_default();
    let first = data.first_chunk().map_or(0, |first| u32::from_ne_bytes(*first));
    let size = (first >> if cfg!(target_endian = "little") { 2 } else { 0 }) as usize;
    data.get(..size.next_multiple_of(4)).unwrap_or_default()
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
        let image = unsafe { super::datum::inline_image(array) }.unwrap_or_default();
        super::allocator::expect(image.len());
        Self(image.into())
    }

    pub fn returned<'m>(&self, memory: Memory<'m>) -> Returned<'m> {
        Returned::new(memory.concat([&*self.0].into_iter()).into())
    }
}
