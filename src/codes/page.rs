//! A page of entries, in runs that have the same facts. A page of zeros is empty.
//!
//! It starts with the number of runs and a header for each, so that passing over hidden rows touches little memory.
//! The runs fill it from the end. Each is its entries, and then its facts.

use std::ops::Range;

const HEADER: usize = 8;

/// Longer facts are left out, and the policy then decides on the row itself.
pub const LONGEST_FACTS: u16 = 2000;

/// What the rows of a run share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key<'a> {
    /// Stands for these facts for as long as the index lasts, though others may too. 0 stands for nothing.
    pub number: u32,
    /// The centre from which the codes were taken.
    pub centre: u8,
    pub facts: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct Run {
    pub number: u32,
    pub centre: u8,
    rows: u8,
    start: u16,
    end: u16,
}

impl Run {
    fn header(self) -> [u8; HEADER] {
        let ([a, b, c, d], [e, f]) = (self.number.to_ne_bytes(), self.start.to_ne_bytes());
        [a, b, c, d, e, f, self.rows, self.centre]
    }

    /// Puts where each entry starts at the front of `starts`, and says how many there are. It may write a few more.
    #[inline(always)]
    pub fn list_starts(self, entry_bytes: usize, starts: &mut [u16]) -> usize {
        // Most runs are short, and a loop of their own length would be mispredicted.
        let (rows, mut next) = (usize::from(self.rows), self.start);
        for some in starts.as_chunks_mut::<8>().0.iter_mut().take(rows.div_ceil(8)) {
            for start in some {
                (*start, next) = (next, next.wrapping_add(entry_bytes as u16));
            }
        }
        rows
    }

    #[inline(always)]
    pub fn entry_range(self, entry_bytes: usize) -> Range<usize> {
        self.start.into()..usize::from(self.start) + usize::from(self.rows) * entry_bytes
    }

    pub fn entries(self, page: &[u8], entry_bytes: usize) -> impl DoubleEndedIterator<Item = &[u8]> {
        page.get(self.entry_range(entry_bytes)).unwrap_or_default().chunks_exact(entry_bytes)
    }

    pub fn key(self, page: &[u8], entry_bytes: usize) -> Key<'_> {
        let facts = page.get(self.entry_range(entry_bytes).end..self.end.into()).unwrap_or_default();
        Key { number: self.number, centre: self.centre, facts }
    }
}

/// About how much of a page is read to learn that its rows are hidden.
pub fn header_bytes(runs: usize) -> usize {
    HEADER * (runs + 1)
}

#[inline(always)]
fn count(page: &[u8]) -> usize {
    page.first_chunk().map_or(0, |count| u16::from_ne_bytes(*count).into())
}

/// Each run's number, which is all that it takes to pass over most.
#[inline(always)]
pub fn numbers(page: &[u8]) -> impl Iterator<Item = u32> {
    let headers = page.get(HEADER..HEADER * (count(page) + 1)).unwrap_or_default();
    headers.as_chunks::<HEADER>().0.iter().map(|&[a, b, c, d, ..]| u32::from_ne_bytes([a, b, c, d]))
}

/// `position` counts from 0, and is that of one of the page's runs.
#[inline(always)]
pub fn run(page: &[u8], position: usize) -> Option<Run> {
    let headers = page.get(HEADER * position..)?.first_chunk::<{ 2 * HEADER }>()?;
    let &[.., end_0, end_1, _, _, a, b, c, d, e, f, rows, centre] = headers;
    let end = if position == 0 { page.len() as u16 } else { u16::from_ne_bytes([end_0, end_1]) };
    Some(Run {
        number: u32::from_ne_bytes([a, b, c, d]),
        centre,
        rows,
        start: u16::from_ne_bytes([e, f]),
        end,
    })
}

pub fn runs(page: &[u8]) -> impl Iterator<Item = Run> {
    (0..count(page)).map_while(|position| run(page, position))
}

fn last_run(page: &[u8]) -> Option<Run> {
    run(page, count(page).checked_sub(1)?)
}

pub fn room(page: &[u8]) -> usize {
    last_run(page).map_or(page.len(), |last| last.start.into()).saturating_sub(HEADER * (count(page) + 1))
}

/// The room in which an entry is sure to fit.
pub fn needed(facts: &[u8], entry: &[u8]) -> usize {
    HEADER + facts.len() + entry.len()
}

/// Adds an entry, if there is room.
pub fn add(page: &mut [u8], key: Key<'_>, entry: &[u8]) -> Option<()> {
    let last = last_run(page);
    let (run, count, facts) = match last {
        Some(last) if last.rows < u8::MAX && last.key(page, entry.len()) == key => {
            room(page).checked_sub(entry.len())?;
            (last, count(page), [].as_slice())
        }
        _ => {
            room(page).checked_sub(needed(key.facts, entry))?;
            let end = last.map_or(page.len() as u16, |last| last.start);
            (
                Run { number: key.number, centre: key.centre, rows: 0, start: end, end },
                count(page) + 1,
                key.facts,
            )
        }
    };
    let start = usize::from(run.start) - entry.len() - facts.len();
    let header = Run { rows: run.rows + 1, start: start as u16, ..run }.header();
    let parts = [
        (0, (count as u16).to_ne_bytes().as_slice()),
        (HEADER * count, &header),
        (start, entry),
        (start + entry.len(), facts),
    ]
    .map(|(start, bytes)| page.get_mut(start..start + bytes.len()).map(|place| place.copy_from_slice(bytes)));
    parts.into_iter().collect()
}

/// Keeps only some entries, and leaves no trace of the others.
pub fn retain(page: &mut [u8], entry_bytes: usize, mut keep: impl FnMut(&[u8]) -> bool) {
    let old = page.to_vec();
    page.fill(0);
    for run in runs(&old) {
        for entry in run.entries(&old, entry_bytes).rev().filter(|entry| keep(entry)) {
            // They fitted before, beside those that have gone.
            add(page, run.key(&old, entry_bytes), entry);
        }
    }
}

#[test]
fn a_page_keeps_what_it_is_given() {
    let mut random = super::rotation::Random::new(4);
    let facts: [&[u8]; 3] = [b"", b"short", &[7; LONGEST_FACTS as usize]];
    for entry_bytes in [4, 46, 526].repeat(100) {
        let (mut page, mut expected, mut number) = (vec![0; 8168], Vec::new(), 0);
        let stickiness = 1 + random.below(400);
        for serial in 0_u16..600 {
            if random.below(stickiness) == 0 {
                number = random.below(20);
            }
            let facts = facts.get(number % 7).unwrap_or(&facts[0]);
            let key = Key { number: number as u32, centre: number as u8 % 2, facts };
            let (entry, before) = (serial.to_ne_bytes().repeat(entry_bytes / 2), page.clone());
            match add(&mut page, key, &entry) {
                Some(()) => expected.push((entry, key)),
                None => assert!(page == before && room(&page) < needed(facts, &entry)),
            }
            if random.below(300) == 0 {
                let keep = |entry: &[u8]| entry.first().is_some_and(|byte| byte % 3 != serial as u8 % 3);
                retain(&mut page, entry_bytes, keep);
                expected.retain(|(entry, _)| keep(entry));
            }
        }
        let page = &page;
        let of_run = |run: Run| {
            run.entries(page, entry_bytes)
                .rev()
                .map(move |entry| (entry.to_vec(), run.key(page, entry_bytes)))
        };
        assert!(runs(page).flat_map(of_run).eq(expected));
    }
}
