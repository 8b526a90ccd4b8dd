//! Ranking the visible rows by their codes: all of the tail, and then the cells, nearest first.

use std::collections::BinaryHeap;
use std::ops::Range;

use super::layout::Meta;
use super::page::{self, Run};
use super::page_map::{PageMap, Stretches};
use super::quantize::{Point, Probe, Scoring, Trailer};
use crate::catalog::answer_bitmap::AnswerBitmap;
use crate::error;
use crate::pg::index::{BODY, Pages, Place};
use crate::pg::prefetch::Ahead;
use crate::pg::simd::{Level, UNIT};
use crate::pg::sort;

/// A row is measured unless its estimate is this many standard deviations too far.
const MARGIN: f32 = 2.5;

/// The search reads cells until it has seen this many times the codes that it had when it last found one of the best.
const PATIENCE: usize = 2;

/// It sees at least this many codes in cells for each row that is needed, and this many times the square root of the
/// visible rows. On real text, the cells that hold as many have over 98% of the nearest ten.
const CODES_PER_ROW: f64 = 100.0;
const CODES_PER_ROOT: f64 = 100.0;

/// With nothing hidden it takes this many fewer, since the nearest rows then lie closer. The saving starts at a half.
const FEWER_WHEN_WIDE: f64 = 20.0;

/// The processor is asked for a page this many pages before it is read.
const LOOK_AHEAD: usize = 3;

/// Where a page has more visible bytes than this, the next ones are loaded whole.
const DENSE: usize = BODY / 4;

/// Says which rows are worth ranking, by their facts. It may pass too many.
pub trait Sieve {
    /// The answers that are at hand, by the number of the facts.
    fn known(&self) -> &AnswerBitmap;

    fn decide(&mut self, number: u32, facts: &[u8]) -> bool;
}

/// A row, and a score that it is unlikely to beat.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub at_best: f32,
    pub place: Place,
}

pub struct Shortlist {
    /// The most promising first.
    pub candidates: Vec<Candidate>,
    /// Whether less promising rows were left off.
    pub is_cut: bool,
    pub has_seen_all: bool,
}

/// What a search is expected to read.
pub struct Effort {
    pub pages: f64,
    /// Codes, counted in units.
    pub units: f64,
}

impl Effort {
    /// For a sieve that passes `share` of the rows.
    pub fn of(pages: Pages<'_>, needed: usize, share: f64) -> Self {
        let meta = Meta::read(pages);
        let (rows, tail) = (f64::from(meta.built_rows), f64::from(pages.count() - meta.tail));
        let read = (fewest_codes(meta, needed, share) / (share * rows)).min(1.0);
        let codes = share * (read * rows + tail * (BODY / meta.space.entry_bytes()) as f64);
        Self {
            pages: f64::from(meta.tail - meta.directory) + read * meta.cell_pages().len() as f64 + tail,
            units: codes * (meta.space.width() / 8 / UNIT) as f64,
        }
    }
}

/// One query's search of one index.
pub struct Searcher<'a> {
    pages: Pages<'a>,
    meta: Meta,
    tail: Range<u32>,
    point: Point,
    pub scoring: Scoring,
}

impl<'a> Searcher<'a> {
    /// `None` if the index cannot rank rows for this query.
    pub fn new(pages: Pages<'a>, query: Vec<f32>) -> Option<Self> {
        let meta = Meta::read(pages);
        let (point, scoring) = meta.space.query(query, meta.usual_length)?;
        Some(Self { pages, meta, tail: meta.tail..pages.count(), point, scoring })
    }

    /// Numbers stand for the same facts in two searches that have the same token.
    pub fn token(&self) -> u64 {
        self.meta.token
    }

    /// At least the `length` most promising rows, from enough cells to hold the `needed` nearest. The sieve is
    /// expected to pass `share` of the rows, and the map belongs with it.
    pub fn shortlist(
        &self,
        (sieve, map): (&mut impl Sieve, &PageMap),
        share: f64,
        needed: usize,
        length: usize,
    ) -> Shortlist {
        map.cover(self.meta.directory);
        let most = BODY / self.meta.space.entry_bytes();
        let mut ranker = Ranker {
            searcher: self,
            map,
            level: Level::best(),
            probes: (0..self.meta.centres).map(|centre| Probe::new(&self.centred(centre))).collect(),
            positions: vec![0; most + 1],
            runs: Vec::with_capacity(most),
            starts: vec![0; most + 16],
            differing: vec![0; most],
            bytes_read: BODY,
            ahead: Ahead::default(),
            best: Best::new(needed, length),
        };
        ranker.rank_pages(self.tail.clone().map(|block| (block, None)), sieve, |_| false);
        (ranker.best.seen, ranker.best.improved_at) = (0, 0);
        let (cells, fewest) = (self.cells(), fewest_codes(self.meta, needed, share) as usize);
        let pages =
            cells.iter().flat_map(|(distance, blocks)| blocks.clone().map(|block| (block, Some(*distance))));
        let is_enough = |best: &Best| best.seen >= fewest.max(best.improved_at * PATIENCE);
        let has_seen_all = ranker.rank_pages(pages, sieve, is_enough);
        let Best { mut candidates, cutoff, .. } = ranker.best;
        sort::in_place(&mut candidates, |left, right| left.at_best.total_cmp(&right.at_best));
        Shortlist { candidates, is_cut: cutoff < f32::INFINITY, has_seen_all }
    }

    fn centred(&self, centre: u32) -> Point {
        self.point.less(&self.meta.centre(self.pages, centre))
    }

    /// Each one's squared distance and its pages, the most promising first.
    fn cells(&self) -> Vec<(f32, Range<u32>)> {
        let (point, level, mut cells) = (self.centred(0), Level::best(), Vec::new());
        self.meta.each_cell(self.pages, |cell| {
            let distance = level.squared_distance(&point.values, cell.steps, cell.scale);
            cells.push((distance + cell.bias, distance, cell.pages));
        });
        cells.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
        cells.into_iter().map(|(_, distance, pages)| (distance, pages)).collect()
    }
}

fn fewest_codes(meta: Meta, needed: usize, share: f64) -> f64 {
    let per_root = CODES_PER_ROOT - FEWER_WHEN_WIDE * (2.0 * share - 1.0).max(0.0);
    f64::max(needed as f64 * CODES_PER_ROW, (share * f64::from(meta.built_rows)).sqrt() * per_root)
}

struct Ranker<'a> {
    searcher: &'a Searcher<'a>,
    map: &'a PageMap,
    level: Level,
    /// By centre.
    probes: Vec<Probe>,
    /// Room for one page's visible runs, for where their entries start, and for those entries' Hamming distances.
    positions: Vec<u16>,
    runs: Vec<Run>,
    starts: Vec<u16>,
    differing: Vec<u32>,
    /// How much of the start of a page is worth loading, to judge by the last.
    bytes_read: usize,
    /// What is left to ask for of a later page, while this one is ranked.
    ahead: Ahead,
    best: Best,
}

impl Ranker<'_> {
    /// Each page comes with the squared distance of its cell's centroid. Says whether it read them all.
    fn rank_pages(
        &mut self,
        blocks: impl Iterator<Item = (u32, Option<f32>)> + Clone,
        sieve: &mut impl Sieve,
        is_enough: impl Fn(&Best) -> bool,
    ) -> bool {
        let Searcher { pages, meta, .. } = *self.searcher;
        let map = self.map;
        let blocks = blocks.filter(|(block, _)| map.get(*block) != Stretches::NO_ROWS);
        let (mut later, mut copy) = (blocks.clone().skip(LOOK_AHEAD), Vec::new());
        for (block, cell) in blocks {
            if is_enough(&self.best) {
                return false;
            }
            if let Some((next, _)) = later.next() {
                let known = Some(map.get(next)).filter(|known| *known != Stretches::UNKNOWN);
                self.ahead =
                    pages.expect(next, known.unwrap_or(Stretches::UNKNOWN.with(0..self.bytes_read)).bits());
            }
            let is_done = pages.reread(block, |page| {
                let is_done = sieve.known().with_lookup(|known| {
                    self.rank_page((block, page), cell, |number, _| known.get(number.into()))
                });
                if !is_done {
                    page.clone_into(&mut copy);
                }
                is_done
            });
            if !is_done {
                let facts =
                    |position| Some(page::run(&copy, position)?.key(&copy, meta.space.entry_bytes()).facts);
                let decide = |number: u32, position| {
                    let known = sieve.known().get(number.into());
                    (true, known.unwrap_or_else(|| sieve.decide(number, facts(position).unwrap_or_default())))
                };
                self.rank_page((block, &copy), cell, decide);
            }
            self.ahead.finish();
        }
        true
    }

    /// Given a run's number and position, `passes` says whether it has an answer, and which. It must have all of them.
    #[inline(always)]
    fn rank_page(
        &mut self,
        (block, page): (u32, &[u8]),
        cell: Option<f32>,
        mut passes: impl FnMut(u32, usize) -> (bool, bool),
    ) -> bool {
        let (mut all, mut visible, mut is_known) = (0, 0, true);
        // It has no branch on the answer, which the processor could not predict.
        let positions = self.positions.as_mut_slice();
        for number in page::numbers(page) {
            let (has_answer, answer) = passes(number, all);
            if let Some(place) = positions.get_mut(visible) {
                *place = all as u16;
            }
            (all, visible) = (all + 1, visible + usize::from(answer));
            is_known &= has_answer;
        }
        if is_known {
            let bytes = self.rank_runs(page, visible, cell);
            self.bytes_read = if bytes > DENSE { BODY } else { page::header_bytes(all * 3 / 2).min(BODY) };
            if self.map.get(block) == Stretches::UNKNOWN {
                let entry_bytes = self.searcher.meta.space.entry_bytes();
                let ranges = self.runs.iter().map(|run| run.entry_range(entry_bytes));
                let read = ranges.fold(Stretches::UNKNOWN.with(0..page::header_bytes(all)), Stretches::with);
                self.map.put(block, if visible == 0 { Stretches::NO_ROWS } else { read });
            }
        }
        is_known
    }

    /// Ranks the runs at the first of [`Self::positions`], and says how many bytes their entries have.
    fn rank_runs(&mut self, page: &[u8], count: usize, cell: Option<f32>) -> usize {
        let Searcher { pages, meta, .. } = *self.searcher;
        let (entry_bytes, before) = (meta.space.entry_bytes(), self.best.seen);
        let damaged = || -> ! { error::damaged_index(&pages.name()) };
        let positions = self.positions.get(..count).unwrap_or_else(|| damaged());
        self.runs.clear();
        self.runs.extend(
            positions
                .iter()
                .map(|position| page::run(page, usize::from(*position)).unwrap_or_else(|| damaged())),
        );
        for runs in self.runs.chunk_by(|left, right| left.centre == right.centre) {
            // A centre that is newer than the search has only rows that its snapshot cannot see.
            let Some(probe) = runs.first().and_then(|run| self.probes.get(usize::from(run.centre))) else {
                continue;
            };
            let mut rows = 0;
            for run in runs {
                rows += run.list_starts(entry_bytes, self.starts.get_mut(rows..).unwrap_or_default());
            }
            let starts = self.starts.get(..rows).unwrap_or_else(|| damaged());
            self.level.hamming(&probe.planes, page, starts, &mut self.differing, &mut self.ahead);
            self.best.seen += rows;
            let estimator = probe.estimator(cell.unwrap_or(probe.squared_length));
            for (start, differing) in starts.iter().map(|start| usize::from(*start)).zip(&self.differing) {
                let trailer = Trailer::of(page.get(start..start + entry_bytes).unwrap_or_else(|| damaged()));
                let (score, deviation) = estimator.score(trailer, *differing);
                let at_best = score - MARGIN * deviation;
                if at_best < self.best.cutoff {
                    self.best.add(Candidate { at_best, place: trailer.place() }, score);
                }
            }
        }
        (self.best.seen - before) * entry_bytes
    }
}

/// The most promising rows so far.
struct Best {
    candidates: Vec<Candidate>,
    length: usize,
    cutoff: f32,
    /// The lowest estimates, as integers in the same order.
    leaders: BinaryHeap<i32>,
    needed: usize,
    /// How many codes have been ranked, and how many had been when the leaders last changed.
    seen: usize,
    improved_at: usize,
}

impl Best {
    fn new(needed: usize, length: usize) -> Self {
        let (candidates, leaders) = (Vec::new(), BinaryHeap::new());
        Self { candidates, length, cutoff: f32::INFINITY, leaders, needed, seen: 0, improved_at: 0 }
    }

    fn add(&mut self, candidate: Candidate, score: f32) {
        let bits = score.to_bits() as i32;
        let rank = bits ^ ((bits >> 31) as u32 >> 1) as i32;
        if self.leaders.len() < self.needed {
            self.leaders.push(rank);
            self.improved_at = self.seen;
        } else if let Some(mut last) = self.leaders.peek_mut().filter(|last| rank < **last) {
            (*last, self.improved_at) = (rank, self.seen);
        }
        self.candidates.push(candidate);
        if self.candidates.len() > 2 * self.length {
            let order = |left: &Candidate, right: &Candidate| left.at_best.total_cmp(&right.at_best);
            self.cutoff = self.candidates.select_nth_unstable_by(self.length, order).1.at_best;
            self.candidates.truncate(self.length);
        }
    }
}
