//! What can be told of a `tsquery` without running it.

use pgrx::pg_sys::{self, Oid};

use super::call::Returned;
use super::datum;
use super::value::Value;

/// `tsvector @@ tsquery`.
pub const VECTOR_MATCHES_QUERY: Oid = Oid::from_u32(3636);
/// `tsquery @@ tsvector`.
pub const QUERY_MATCHES_VECTOR: Oid = Oid::from_u32(3637);

#[derive(Clone, Copy)]
pub struct TextQuery<'a>(Value<'a>);

impl<'a> TextQuery<'a> {
    pub fn new(value: Value<'a>) -> Option<Self> {
        (value.of().base() == pg_sys::TSQUERYOID).then_some(Self(value))
    }

    /// How deep its operators nest, and so how deep a match recurses.
    pub fn depth(self) -> usize {
        // As in ts_type.h: a count, then items in prefix order. Each starts with its type and, if that is an
        // operator, which one.
        const ITEM_BYTES: usize = 12;
        const OPERATOR: u8 = 2;
        const NOT: u8 = 1;
        // SAFETY: a tsquery is a varlena.
        let bytes = unsafe { datum::bytes(self.0.datum()) };
        let Some((count, items)) = bytes.split_first_chunk() else { return 0 };
        let items = items.as_chunks::<ITEM_BYTES>().0.iter().take(u32::from_ne_bytes(*count) as usize);
        let mut depths = Vec::new();
        for [of, operator, ..] in items.rev() {
            let operands = match (*of, *operator) {
                (OPERATOR, NOT) => 1,
                (OPERATOR, _) => 2,
                _ => 0,
            };
            let below = (0..operands).filter_map(|_| depths.pop()).max();
            depths.push(below.unwrap_or(0) + 1);
        }
        depths.pop().unwrap_or(0)
    }

    pub fn returned(self) -> Returned<'a> {
        Returned::new(self.0.datum())
    }

    /// A query that every vector matches.
    pub fn everything() -> Returned<'a> {
        let text = c"a | !a".as_ptr().cast_mut();
        // SAFETY: the argument is a C string, which the function only reads.
        Returned::new(unsafe {
            pg_sys::OidInputFunctionCall(pg_sys::F_TSQUERYIN.into(), text, Oid::INVALID, -1)
        })
    }
}
