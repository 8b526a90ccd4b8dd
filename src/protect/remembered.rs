//! Answers that a check has already given, found again from a row's raw arguments.
//!
//! Finding one neither calls the server nor panics. They hold for one reader, until the check is stale.

use std::rc::Rc;

use pgrx::pg_sys::NullableDatum;

use super::facts::{FactType, Value};
use super::row::Layout;
use crate::catalog::answer_bitmap::AnswerBitmap;
use crate::catalog::reader::Reader;
use crate::model::check_spec::{Flag, Operation};

/// A longer value costs more to copy than to judge.
const LONGEST: usize = 1024;

pub enum Remembered {
    Nothing,
    /// The only fact is an integer.
    ByInteger(FactType, Rc<AnswerBitmap>),
    /// A document's chunks mostly lie together, and have the same facts.
    LastRow(Box<[Kept]>, Option<bool>),
}

/// One fact of the last row.
pub struct Kept {
    of: FactType,
    is_null: bool,
    image: Vec<u8>,
}

impl Remembered {
    pub fn new(layout: &Layout, reader: &Reader) -> Self {
        let (spec, mut types) = (layout.spec, layout.types());
        match (types.next(), types.next()) {
            // An insert's answer also depends on who is copying the row.
            _ if spec.operation == Operation::Insert || spec.has(Flag::Follows) => Self::Nothing,
            (Some(of), None) if of.is_integer() => {
                Self::ByInteger(of, reader.answers.get(&spec, Rc::default))
            }
            _ => Self::LastRow(
                layout.types().map(|of| Kept { of, is_null: true, image: Vec::new() }).collect(),
                None,
            ),
        }
    }

    /// # Safety
    /// The arguments have the types of the layout.
    #[inline(always)]
    pub unsafe fn get(&self, arguments: &[NullableDatum]) -> Option<bool> {
        match self {
            Self::Nothing => None,
            Self::ByInteger(of, answers) => {
                answers.get(unsafe { Value::new(*of, arguments.first()?) }?.integer()?)
            }
            Self::LastRow(facts, answer) => answer.filter(|_| unsafe { are_same(facts, arguments) }),
        }
    }

    /// # Safety
    /// The arguments have the types of the layout.
    #[inline(always)]
    pub unsafe fn put(&mut self, arguments: &[NullableDatum], allowed: bool) {
        match self {
            Self::Nothing => {}
            Self::ByInteger(of, answers) => {
                if let Some(id) = arguments.first().and_then(|id| unsafe { Value::new(*of, id) }?.integer()) {
                    answers.put(id, allowed);
                }
            }
            Self::LastRow(facts, answer) => {
                *answer = None;
                for (kept, argument) in facts.iter_mut().zip(arguments) {
                    kept.is_null = argument.isnull;
                    if let Some(value) = unsafe { Value::new(kept.of, argument) } {
                        let Some(image) = value.image().filter(|image| image.len() <= LONGEST) else {
                            return;
                        };
                        kept.image.clear();
                        kept.image.extend_from_slice(image);
                    }
                }
                *answer = Some(allowed);
            }
        }
    }
}

#[inline(never)]
unsafe fn are_same(facts: &[Kept], arguments: &[NullableDatum]) -> bool {
    facts.iter().zip(arguments).all(|(kept, argument)| match unsafe { Value::new(kept.of, argument) } {
        Some(value) => !kept.is_null && value.image() == Some(&kept.image),
        None => kept.is_null,
    })
}
