//! Answers that a check has already given, found again from a row's raw arguments.
//!
//! Finding one neither calls the server nor panics. They hold for one reader, until the check is stale.

use std::rc::Rc;

use crate::catalog::answer_bitmap::AnswerBitmap;
use crate::catalog::reader::Reader;
use crate::model::check_spec::{CheckSpec, Flag, Operation};
use crate::pg::value::{Type, Values};

/// A longer value costs more to copy than to judge.
const LONGEST: usize = 1024;

pub enum Remembered {
    Nothing,
    /// The only fact is an integer.
    ByInteger(Rc<AnswerBitmap>),
    /// A document's chunks mostly lie together, and have the same facts.
    LastRow(Box<[Kept]>, Option<bool>),
}

/// One fact of the last row.
#[derive(Default)]
pub struct Kept {
    is_present: bool,
    image: Vec<u8>,
}

impl Remembered {
    pub fn new(spec: CheckSpec, types: &[Type], reader: &Reader) -> Self {
        match types {
            // An insert's answer also depends on who is copying the row.
            _ if spec.operation == Operation::Insert || spec.has(Flag::Follows) => Self::Nothing,
            [of] if of.kind().is_integer() => {
                Self::ByInteger(reader.answers.by_integer.get(&spec, Rc::default))
            }
            _ => Self::LastRow(types.iter().map(|_| Kept::default()).collect(), None),
        }
    }

    #[inline(always)]
    pub fn get(&self, arguments: Values<'_>) -> Option<bool> {
        match self {
            Self::Nothing => None,
            Self::ByInteger(answers) => answers.get(arguments.get(0)?.integer()?),
            Self::LastRow(facts, answer) => answer.filter(|_| are_same(facts, arguments)),
        }
    }

    #[inline(always)]
    pub fn put(&mut self, arguments: Values<'_>, allowed: bool) {
        match self {
            Self::Nothing => {}
            Self::ByInteger(answers) => {
                if let Some(id) = arguments.get(0).and_then(|id| id.integer()) {
                    answers.put(id, allowed);
                }
            }
            Self::LastRow(facts, answer) => {
                *answer = None;
                for (kept, argument) in facts.iter_mut().zip(arguments.iter()) {
                    kept.is_present = argument.is_some();
                    if let Some(value) = argument {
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
fn are_same(facts: &[Kept], arguments: Values<'_>) -> bool {
    let arguments = arguments.iter();
    facts.iter().zip(arguments).all(|(kept, argument)| match argument {
        Some(value) => kept.is_present && value.image() == Some(&kept.image),
        None => !kept.is_present,
    })
}
