//! pgvector's types, known by their functions' link symbols, so that nothing here needs it to be installed.

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum;
use super::expr::Expr;
use super::function::Function;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Element {
    Single,
    Half,
}

/// `vector` or `halfvec`.
#[derive(Clone, Copy)]
pub struct VectorType {
    element: Element,
    /// `None` if the type does not say.
    pub dimensions: Option<usize>,
}

impl VectorType {
    pub(super) fn new(of: Oid, mut modifier: i32) -> Option<Self> {
        let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: lookups by number, which raise an error if they find nothing.
        unsafe {
            pg_sys::getTypeInputInfo(
                pg_sys::getBaseTypeAndTypmod(of, &mut modifier),
                &mut input,
                &mut parameter,
            )
        };
        let (_, element) = [("vector_in", Element::Single), ("halfvec_in", Element::Half)]
            .into_iter()
            .find(|(symbol, _)| Function(input).has_symbol(symbol))?;
        Some(Self { element, dimensions: usize::try_from(modifier).ok() })
    }

    pub fn of(expression: Expr<'_>) -> Option<Self> {
        // SAFETY: the node is live.
        Self::new(expression.of().oid(), unsafe { pg_sys::exprTypmod(expression.raw()) })
    }

    pub fn bytes(self) -> Option<usize> {
        Some(self.dimensions? * if self.element == Element::Half { 2 } else { 4 })
    }

    /// # Safety
    /// `value` is of this type.
    pub(super) unsafe fn read(self, value: Datum) -> Vec<f32> {
        // SAFETY: the caller's promise. Both types are varlenas.
        let bytes = unsafe { datum::bytes(value) };
        // The elements follow their number, and two spare bytes.
        let elements = bytes.get(4..).unwrap_or_default();
        match self.element {
            Element::Single => {
                elements.as_chunks().0.iter().map(|bytes| f32::from_ne_bytes(*bytes)).collect()
            }
            Element::Half => {
                elements.as_chunks().0.iter().map(|bytes| widen(u16::from_ne_bytes(*bytes))).collect()
            }
        }
    }
}

/// For a finite half-precision number, which is all that a `halfvec` holds. The factor corrects the exponent's bias.
fn widen(half: u16) -> f32 {
    let half = u32::from(half);
    f32::from_bits((half & 0x8000) << 16 | (half & 0x7fff) << 13) * f32::from_bits((127 + 112) << 23)
}

#[test]
fn halves_keep_their_values() {
    let expected = [0.0, 1.0, -2.0, 65504.0, 1.0 / 16_777_216.0];
    assert_eq!([0, 0x3c00, 0xc000, 0x7bff, 1].map(widen), expected);
}
