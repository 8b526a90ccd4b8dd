//! What each page of an index holds. An entry never moves to another page, so a scan needs no lock between pages.
//!
//! | Pages     | Hold                                                                     | Written by      |
//! | --------- | ------------------------------------------------------------------------ | --------------- |
//! | first     | [`Meta`]                                                                 | all             |
//! | centres   | room for [`CENTRES`] points, which codes are taken from                  | each, once      |
//! | cells     | the rows that the build found: pages of entries, for one cell after another | build, vacuum |
//! | directory | a [`Cell`] for each                                                      | build           |
//! | tail      | pages of entries, for the rows inserted since, in no order               | inserts, vacuum |

use std::ops::Range;

use super::quantize::{Metric, Space};
use crate::error;
use crate::pg::index::{BODY, Pages};

const MAGIC: u32 = 0xcc_c0de;
const VERSION: u32 = 1;

pub const MOST_DIMENSIONS: usize = 4096;
pub const CENTRES: u32 = 8;

#[derive(Clone, Copy)]
pub struct Meta {
    pub space: Space,
    /// Tells this index's numbers for facts from those of any other, and from its own before a rebuild.
    pub token: u64,
    pub last_number: u32,
    /// How many have been written. New rows use the last.
    pub centres: u32,
    /// How many pages of entries there were when the last was written.
    pub centred_at: u32,
    pub usual_length: f32,
    pub directory: u32,
    pub tail: u32,
    /// How many rows the build put in cells.
    pub built_rows: u32,
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_ne_bytes(*word))
}

fn bytes(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}

impl Meta {
    fn decode(page: &[u8]) -> Option<Self> {
        let mut words = words(page);
        let mut next = || words.next();
        (next()? == MAGIC && next()? == VERSION).then_some(())?;
        let (metric, ..) = *Metric::ALL.get(next()? as usize)?;
        let dimensions =
            Some(next()? as usize).filter(|dimensions| (1..=MOST_DIMENSIONS).contains(dimensions))?;
        Some(Self {
            space: Space { metric, dimensions },
            token: u64::from(next()?) << 32 | u64::from(next()?),
            last_number: next()?,
            centres: next().filter(|centres| *centres <= CENTRES)?,
            centred_at: next()?,
            usual_length: f32::from_bits(next()?),
            directory: next()?,
            tail: next()?,
            built_rows: next()?,
        })
    }

    pub fn encode(self) -> Vec<u8> {
        bytes([
            MAGIC,
            VERSION,
            self.space.metric as u32,
            self.space.dimensions as u32,
            (self.token >> 32) as u32,
            self.token as u32,
            self.last_number,
            self.centres,
            self.centred_at,
            self.usual_length.to_bits(),
            self.directory,
            self.tail,
            self.built_rows,
        ])
    }

    pub fn read(pages: Pages<'_>) -> Self {
        pages.read(0, Self::decode).unwrap_or_else(|| error::damaged_index(&pages.name()))
    }

    /// A page of entries may be locked meanwhile. Nobody locks one while holding this.
    pub fn change(pages: Pages<'_>, change: impl FnOnce(&mut Self)) -> Self {
        let changed = pages.change(0, |page| {
            let mut meta = Self::decode(page).ok_or(())?;
            change(&mut meta);
            page.iter_mut().zip(meta.encode()).for_each(|(old, new)| *old = new);
            Ok(meta)
        });
        changed.unwrap_or_else(|()| error::damaged_index(&pages.name()))
    }

    /// A number for some facts, until they run out.
    pub fn take_number(&mut self) -> u32 {
        self.last_number.checked_add(1).inspect(|number| self.last_number = *number).unwrap_or(0)
    }

    fn centre_pages(self, centre: u32) -> Range<u32> {
        let each = (self.space.width() * size_of::<f32>()).div_ceil(BODY) as u32;
        1 + centre * each..1 + (centre + 1) * each
    }

    pub fn cell_pages(self) -> Range<u32> {
        self.centre_pages(CENTRES).start..self.directory
    }

    pub fn centre(self, pages: Pages<'_>, centre: u32) -> Vec<f32> {
        let mut values = Vec::with_capacity(self.space.width());
        for block in self.centre_pages(centre) {
            let lacking = self.space.width() - values.len();
            pages.read(block, |page| values.extend(words(page).take(lacking).map(f32::from_bits)));
        }
        values
    }

    /// Nothing reads it until [`Self::centres`] counts it.
    pub fn write_next_centre(self, pages: Pages<'_>, values: &[f32]) {
        let bytes = bytes(values.iter().copied().map(f32::to_bits));
        self.centre_pages(self.centres)
            .zip(bytes.chunks(BODY))
            .for_each(|(block, part)| pages.write(block, part));
    }

    pub fn each_cell(self, pages: Pages<'_>, mut visit: impl FnMut(Cell<'_>)) {
        for block in self.directory..self.tail {
            pages.expect(block + 1, u32::MAX).finish();
            pages.reread(block, |page| {
                page.chunks_exact(Cell::bytes(self.space)).map_while(Cell::decode).for_each(&mut visit);
            });
        }
    }
}

/// Rows that are near one another. They use the first centre.
pub struct Cell<'a> {
    pub pages: Range<u32>,
    /// The mean of its rows' biases.
    pub bias: f32,
    /// The centroid is this times each of the signed bytes.
    pub scale: f32,
    pub steps: &'a [u8],
}

impl<'a> Cell<'a> {
    const HEADER: usize = 16;

    pub fn bytes(space: Space) -> usize {
        Self::HEADER + space.width()
    }

    /// `None` for the zeros after the last.
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut words = words(bytes);
        let mut next = || words.next();
        let (pages, bias, scale) = (next()?..next()?, f32::from_bits(next()?), f32::from_bits(next()?));
        (!pages.is_empty()).then_some(Self { pages, bias, scale, steps: bytes.get(Self::HEADER..)? })
    }

    pub fn encode(&self) -> Vec<u8> {
        [&bytes([self.pages.start, self.pages.end, self.bias.to_bits(), self.scale.to_bits()]), self.steps]
            .concat()
    }
}
