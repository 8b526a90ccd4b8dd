//! Inserts, which go to the tail, and vacuum, which takes entries out where they lie.

use super::layout::{CENTRES, Meta};
use super::page::{self, Key, LONGEST_FACTS};
use super::quantize::{self, Point, Trailer};
use crate::pg::index::{BODY, Pages, Place, Row, Vacuumed};

/// The index takes a new centre each time that it has grown this many times.
const GROWTH: u32 = 4;

/// The most pages that a new centre is the mean of.
const SAMPLE_PAGES: usize = 64;

pub fn insert(pages: Pages<'_>, row: Row<'_>) {
    let mut meta = Meta::read(pages);
    let Some(point) = row.vector().and_then(|vector| meta.space.point(vector)) else { return };
    if meta.centres == 0 {
        meta = recentre(pages, &point);
    }
    let (space, centre, facts) = (meta.space, meta.centres - 1, row.facts(LONGEST_FACTS));
    let entry = space.entry(&point.less(&meta.centre(pages, centre)), std::iter::repeat(0.0), row.place);
    let needed = page::needed(&facts, &entry);
    let add = |page: &mut [u8]| {
        let room = page::room(page);
        if room < needed {
            return Err(room);
        }
        let same =
            page::runs(page).find(|run| run.key(page, entry.len()).facts == facts).map(|run| run.number);
        let mut number = same.unwrap_or(0);
        if same.is_none() {
            Meta::change(pages, |meta| number = meta.take_number());
        }
        page::add(page, Key { number, centre: centre as u8, facts: &facts }, &entry).ok_or(0)
    };
    let fits = |block: &u32| {
        pages.set_target(*block);
        *block >= meta.tail && pages.change(*block, add).map_err(|room| pages.note_room(*block, room)).is_ok()
    };
    if pages.target().is_some_and(|block| fits(&block)) {
        return;
    }
    // After a crash, the map may name pages that are gone.
    let count = pages.count();
    let mut freed =
        std::iter::from_fn(|| pages.with_room(needed)).take_while(|block| (meta.tail..count).contains(block));
    if freed.any(|block| fits(&block)) || fits(&(count - 1)) {
        return;
    }
    while !fits(&pages.extend()) {}
    if is_outgrown(meta, count) {
        recentre(pages, &point);
    }
}

fn entry_pages(meta: Meta, count: u32) -> u32 {
    meta.cell_pages().len() as u32 + (count - meta.tail)
}

fn is_outgrown(meta: Meta, count: u32) -> bool {
    meta.centres < CENTRES && entry_pages(meta, count) >= meta.centred_at.saturating_mul(GROWTH).max(1)
}

/// Codes tell rows apart best when they are taken from the rows' mean, which an index that began small did not know.
/// Its first centre is its first row, and each later one is the mean that the codes so far estimate.
fn recentre(pages: Pages<'_>, newest: &Point) -> Meta {
    pages.one_at_a_time(|| {
        let (meta, count) = (Meta::read(pages), pages.count());
        let centre = match meta.centres {
            0 if newest.is_ordinary() => newest.values.clone(),
            0 => vec![0.0; meta.space.width()],
            _ if is_outgrown(meta, count) => mean_of_tail(pages, meta, count),
            _ => return meta,
        };
        meta.write_next_centre(pages, &centre);
        Meta::change(pages, |meta| {
            (meta.centres, meta.centred_at) = (meta.centres + 1, entry_pages(*meta, count));
            if newest.is_ordinary() && newest.length > 0.0 {
                meta.usual_length = newest.length;
            }
        })
    })
}

fn mean_of_tail(pages: Pages<'_>, meta: Meta, count: u32) -> Vec<f32> {
    let (tail, entry_bytes) = (meta.tail..count, meta.space.entry_bytes());
    let (mut sum, mut rows) = (vec![0.0; meta.space.width()], vec![0.0; meta.centres as usize]);
    for block in tail.clone().step_by(tail.len().div_ceil(SAMPLE_PAGES).max(1)) {
        pages.read(block, |page| {
            for run in page::runs(page) {
                for entry in run.entries(page, entry_bytes) {
                    quantize::add_residual(&mut sum, entry);
                    rows.iter_mut().skip(run.centre.into()).take(1).for_each(|rows| *rows += 1.0);
                }
            }
        });
    }
    let total = rows.iter().sum::<f32>().max(1.0);
    sum.iter_mut().for_each(|sum| *sum /= total);
    for (centre, rows) in (0..).zip(rows) {
        sum.iter_mut()
            .zip(meta.centre(pages, centre))
            .for_each(|(sum, value)| *sum += value * (rows / total));
    }
    sum
}

pub fn vacuum(pages: Pages<'_>, is_dead: &mut dyn FnMut(Place) -> bool) -> Vacuumed {
    let (meta, mut vacuumed, mut copy) = (Meta::read(pages), Vacuumed::default(), vec![0; BODY]);
    let entry_bytes = meta.space.entry_bytes();
    // A page that is added later holds no row that was dead when this began.
    for block in meta.cell_pages().chain(meta.tail..pages.count()) {
        pages.pace();
        pages.read(block, |page| copy.copy_from_slice(page));
        let entries = page::runs(&copy).flat_map(|run| run.entries(&copy, entry_bytes));
        let mut dead: Vec<_> = entries.map(|entry| Trailer::of(entry).place()).collect();
        let (all, mut room) = (dead.len(), page::room(&copy));
        dead.retain(|place| is_dead(*place));
        (vacuumed.kept, vacuumed.removed) = (vacuumed.kept + all - dead.len(), vacuumed.removed + dead.len());
        if !dead.is_empty() {
            // The table gives no row one of these places until the vacuum is over.
            dead.sort_unstable();
            let Ok(()) = pages.change(block, |page| {
                page::retain(page, entry_bytes, |entry| {
                    dead.binary_search(&Trailer::of(entry).place()).is_err()
                });
                room = page::room(page);
                Ok::<_, std::convert::Infallible>(())
            });
        }
        if block >= meta.tail {
            pages.note_room(block, room);
        }
    }
    vacuumed
}
