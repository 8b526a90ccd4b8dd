//! A row as an index is given it: a place, a vector, and the other columns, which are kept as one string of bytes.
//!
//! Indexes store that string, so its form is fixed. Each column is two bytes of length, and then its value.

use pgrx::PgTupleDesc;
use pgrx::itemptr::{item_pointer_to_u64, u64_to_item_pointer};
use pgrx::pg_sys::{self, Datum, ItemPointerData};

use crate::pg::datum;
use crate::pg::memory::Memory;
use crate::pg::vector::VectorType;

/// The length of a NULL.
const ABSENT: u16 = u16::MAX;

/// Where a row lies in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place(u64);

impl Place {
    pub(in crate::pg) fn new(pointer: ItemPointerData) -> Self {
        Self(item_pointer_to_u64(pointer))
    }

    pub(in crate::pg) fn pointer(self) -> ItemPointerData {
        let mut pointer = ItemPointerData::default();
        u64_to_item_pointer(self.0, &mut pointer);
        pointer
    }

    /// The line, and then the page.
    pub fn to_bytes(self) -> [u8; 6] {
        let [l0, l1, _, _, p0, p1, p2, p3] = self.0.to_le_bytes();
        [l0, l1, p0, p1, p2, p3]
    }

    pub fn from_bytes([l0, l1, p0, p1, p2, p3]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([l0, l1, 0, 0, p0, p1, p2, p3]))
    }
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub place: Place,
    /// Where values are detoasted.
    memory: Memory<'a>,
    columns: pg_sys::TupleDesc,
    vector: VectorType,
    values: *const Datum,
    nulls: *const bool,
}

impl<'a> Row<'a> {
    /// # Safety
    /// `values` and `nulls` are a row of the index, whose first column has the type `vector`, and last for `'a`.
    pub(super) unsafe fn new(
        memory: Memory<'a>,
        (index, vector): (pg_sys::Relation, VectorType),
        place: pg_sys::ItemPointer,
        values: *const Datum,
        nulls: *const bool,
    ) -> Self {
        // SAFETY: the caller's promise.
        let (place, columns) = unsafe { (Place::new(*place), (*index).rd_att) };
        Self { place, memory, columns, vector, values, nulls }
    }

    pub fn has_vector(self) -> bool {
        // SAFETY: an index has a first column.
        unsafe { !*self.nulls }
    }

    pub fn vector(self) -> Option<Vec<f32>> {
        // SAFETY: this is the type of the first column.
        self.has_vector().then(|| self.memory.enter(|| unsafe { self.vector.read(*self.values) }))
    }

    /// The other columns. There are no bytes if they would take more than `longest`.
    pub fn facts(self, longest: u16) -> Vec<u8> {
        let mut facts = Vec::new();
        // SAFETY: the row has a value for each of the index's columns, which says how it is passed.
        self.memory.enter(|| unsafe {
            for (position, column) in PgTupleDesc::from_pg_unchecked(self.columns).iter().enumerate().skip(1)
            {
                let value = *self.values.add(position);
                let own = (value.value() as u64).to_ne_bytes();
                let bytes = match column.attlen {
                    _ if *self.nulls.add(position) => None,
                    _ if column.attbyval => Some(own.as_slice()),
                    length @ 0.. => Some(std::slice::from_raw_parts(value.cast_mut_ptr(), length as usize)),
                    -1 => Some(datum::bytes(value)),
                    _ => return Vec::new(),
                };
                if facts.len() + 2 + bytes.map_or(0, <[u8]>::len) > longest.into() {
                    return Vec::new();
                }
                facts.extend(bytes.map_or(ABSENT, |bytes| bytes.len() as u16).to_ne_bytes());
                facts.extend_from_slice(bytes.unwrap_or_default());
            }
            facts
        })
    }
}

/// A slot with an index's columns, which is filled from what [`Row::facts`] gave. Its vector is NULL.
pub(in crate::pg) struct FactsSlot {
    pub slot: *mut pg_sys::TupleTableSlot,
    /// For each column after the first: its length, and whether it is passed by value.
    columns: Vec<(i16, bool)>,
}

impl FactsSlot {
    /// # Safety
    /// The index stays open while the query runs, and the result is not used after that.
    pub unsafe fn new(estate: *mut pg_sys::EState, index: pg_sys::Relation) -> Self {
        // SAFETY: the caller's promise. The slot is made in the query's memory, and is dropped with the query.
        unsafe {
            let make =
                || pg_sys::ExecInitExtraTupleSlot(estate, (*index).rd_att, &raw const pg_sys::TTSOpsVirtual);
            let slot = Memory::new((*estate).es_query_cxt).enter(make);
            let columns = PgTupleDesc::from_pg_unchecked((*index).rd_att);
            *(*slot).tts_isnull = true;
            Self {
                slot,
                columns: columns.iter().skip(1).map(|column| (column.attlen, column.attbyval)).collect(),
            }
        }
    }

    /// # Safety
    /// `facts` were stored by the slot's index. The values lie in `memory`, which is the current context.
    pub unsafe fn fill(&self, memory: Memory<'_>, mut facts: &[u8]) {
        let damaged = || -> ! { crate::error::internal("an index holds a value of the wrong length") };
        // SAFETY: the caller's promise. Each value is checked to be as long as its type needs.
        unsafe {
            let slot = self.slot;
            for (position, column) in (1..).zip(&self.columns) {
                let length = facts.split_off(..2).and_then(<[u8]>::first_chunk).unwrap_or_else(|| damaged());
                let length = u16::from_ne_bytes(*length);
                *(*slot).tts_isnull.add(position) = length == ABSENT;
                if length == ABSENT {
                    continue;
                }
                let bytes = facts.split_off(..usize::from(length)).unwrap_or_else(|| damaged());
                *(*slot).tts_values.add(position) = match (*column, bytes.first_chunk()) {
                    ((_, true), Some(own)) => u64::from_ne_bytes(*own).into(),
                    ((-1, false), _) => datum::text(bytes),
                    ((expected, false), _) if expected as usize == bytes.len() => {
                        memory.concat([bytes].into_iter()).into()
                    }
                    _ => damaged(),
                };
            }
            (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
            (*slot).tts_nvalid = 1 + self.columns.len() as i16;
        }
    }
}
