//! How hard to search an approximate index for one reader, and when an exact search is cheaper.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};

use super::round::{Reach, Round};
use super::sieve::Sieves;
use crate::codes::Effort;
use crate::pg;

/// pgvector's limit on `hnsw.ef_search`.
const WIDEST_BEAM: f64 = 1000.0;

/// How many rows an iterative scan is trusted for, unless the reader's share explains more. Further out it misses many.
const TRUSTED_DEPTH: f64 = 3000.0;

/// HNSW visits about this many rows for each that it returns.
const VISITS_PER_ROW: f64 = 7.0;

/// About twice the memory that HNSW keeps for each row that it visits.
const BYTES_PER_VISIT: f64 = 512.0;

/// pgvector's limit on `hnsw.scan_mem_multiplier`.
const LARGEST_MULTIPLIER: f64 = 1000.0;

/// A scan may go past [`TRUSTED_DEPTH`] within this many times `work_mem`, or to this depth for each wanted row.
const OWN_MULTIPLIER: f64 = 8.0;
const DEPTH_PER_ROW: f64 = 300.0;

/// A round is made wide enough for this many times the rows that it needs.
const SLACK: f64 = 1.6;

/// One unit of `hnsw.ef_search` is weighed against this many rows of an exact search. That is several times its
/// cost, as a round may fail and an exact search cannot.
const ROWS_PER_BEAM_UNIT: f64 = 20.0;

/// Passing over a hidden row in a sequential scan, as a fraction of measuring a visible one.
const SKIPPING: f64 = 0.15;

/// A vector of more bytes than this is stored out of line.
const LONGEST_IN_LINE: usize = 2000;

/// Fetching such a vector costs this many rows, and one more for each so many of its bytes.
const OUT_OF_LINE: f64 = 1.5;
const BYTES_PER_ROW: f64 = 2048.0;

/// HNSW keeps its vectors in line, and is twice as slow with vectors of this many bytes as with short ones.
const BYTES_TO_DOUBLE_A_VISIT: f64 = 15_000.0;

/// In a `cc_nearest` index, reading a page and ranking a unit of code, as fractions of measuring a row.
const PAGE: f64 = 0.3;
const CODE_UNIT: f64 = 0.003;

/// About how many rows it fetches for each that is needed.
const FETCHES_PER_ROW: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    Hnsw,
    Ivfflat {
        lists: u32,
    },
    /// Another extension's, which is tried once, as it is set.
    Other,
}

/// What the planner knew that is the same for every reader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Facts {
    /// That of the ordered child, if there is one.
    pub method: Option<Method>,
    pub sieves: Option<Sieves>,
    /// The size of each vector, if its type says.
    pub vector_bytes: Option<usize>,
    /// The check, as its text, if the planner could see it.
    pub spec: Option<String>,
    pub table_rows: f64,
    /// The share of rows that pass the query's own conditions.
    pub selectivity: f64,
    /// The rows that the ordinary exact search reads.
    pub ordinary_rows: f64,
    pub has_narrow_path: bool,
    /// How many rows will be wanted if the query has no LIMIT of its own. `None` is all of them.
    pub expected_rows: Option<u64>,
}

/// The search for some number of rows, by one reader.
pub struct Strategy<'a> {
    pub facts: &'a Facts,
    pub wanted: usize,
    /// The reader's share of the table.
    pub share: f64,
    /// The share of rows that pass the check and the query's conditions.
    pub passing: f64,
    /// Costs count the rows with short vectors that could be measured in the same time.
    pub exact_cost: f64,
    /// What it costs to do without the ordered child.
    pub fallback_cost: f64,
    pub exact_is_narrow: bool,
}

fn users_setting(name: &CStr, usual: f64) -> f64 {
    pg::setting(name).and_then(|value| value.parse().ok()).unwrap_or(usual)
}

impl Facts {
    /// The cost of measuring one row.
    pub fn row_cost(&self) -> f64 {
        let out_of_line = self.vector_bytes.filter(|bytes| *bytes > LONGEST_IN_LINE);
        out_of_line.map_or(1.0, |bytes| OUT_OF_LINE + bytes as f64 / BYTES_PER_ROW)
    }

    fn visit_cost(&self) -> f64 {
        let out_of_line = self.vector_bytes.filter(|bytes| *bytes > LONGEST_IN_LINE);
        1.0 + out_of_line.unwrap_or(0) as f64 / BYTES_TO_DOUBLE_A_VISIT
    }

    /// The cost of finding the `needed` nearest rows that pass the sieves, by their codes.
    pub fn coded_cost(&self, effort: Effort, needed: usize) -> f64 {
        let fetches = needed as f64 * FETCHES_PER_ROW;
        effort.pages * PAGE + effort.units * CODE_UNIT + fetches * self.row_cost()
    }
}

impl<'a> Strategy<'a> {
    /// For a reader who sees `share` of the table.
    pub fn new(facts: &'a Facts, wanted: usize, share: f64) -> Self {
        let exact_is_narrow = facts.has_narrow_path
            && share * facts.table_rows < facts.ordinary_rows * crate::planner::narrow::WIDEST;
        let passing = share * facts.selectivity;
        let exact_cost = passing * facts.table_rows * facts.row_cost()
            + if exact_is_narrow { 0.0 } else { facts.ordinary_rows * SKIPPING };
        Self { facts, wanted, share, passing, exact_cost, fallback_cost: exact_cost, exact_is_narrow }
    }

    /// Whether a round is worth trying, if it would cost this much with short vectors.
    fn affords(&self, cost: f64) -> bool {
        cost * self.facts.visit_cost() < self.fallback_cost
    }

    /// `None`, here and in [`Self::after`], means that it is cheaper to do without the ordered child.
    pub fn first(&self) -> Option<Round> {
        let enough = self.wanted.saturating_add((self.wanted / 2).max(4));
        let rows = enough as f64 * SLACK;
        match self.facts.method? {
            _ if self.passing * self.facts.table_rows <= enough as f64 * 10.0 => None,
            Method::Hnsw => {
                // The rows wanted lie further out than the nearest, where a narrow search misses more.
                let least =
                    users_setting(c"hnsw.ef_search", 40.0) * if self.passing < 1.0 { 4.0 } else { 1.0 };
                let beam = f64::max(least, rows / self.passing);
                self.iterative(beam, enough).or_else(|| self.beam(beam, enough))
            }
            Method::Ivfflat { lists } => {
                let needed = rows * f64::from(lists) / self.facts.table_rows;
                self.probes(lists, users_setting(c"ivfflat.probes", 1.0).max(needed) / self.passing, enough)
            }
            Method::Other if self.fallback_cost < self.exact_cost => None,
            Method::Other => Some(Round::new(Vec::new(), self.wanted, enough, Reach::Fixed(0.0))),
        }
    }

    /// The round to follow one that found only `found` rows.
    pub fn after(&self, round: &Round, found: usize) -> Option<Round> {
        match (self.facts.method?, round.reach) {
            (Method::Ivfflat { lists }, Reach::Fixed(probes)) => {
                // The lists nearest the question are hidden, and the best visible rows are spread over several others.
                // So the first few visible rows prove little, and it takes as many as four lists hold.
                let rows = f64::min(4.0 * self.facts.table_rows / f64::from(lists), TRUSTED_DEPTH);
                self.probes(lists, probes * 4.0, round.enough.max(rows as usize))
            }
            (Method::Hnsw, Reach::Fixed(beam)) if beam < WIDEST_BEAM => {
                // Rows near the question are hidden. The graph leads less surely to the rest, so the margin grows.
                let enough = self.wanted.max(4).saturating_mul(3);
                let needed = beam * enough as f64 / found as f64;
                self.beam((needed * SLACK).max(beam * 2.0), enough).filter(|_| needed <= WIDEST_BEAM)
            }
            _ => None,
        }
    }

    fn beam(&self, beam: f64, enough: usize) -> Option<Round> {
        let width = beam.min(WIDEST_BEAM);
        let settings = vec![(c"hnsw.ef_search", whole(width)), (c"hnsw.iterative_scan", "off".into())];
        self.affords(beam * ROWS_PER_BEAM_UNIT)
            .then(|| Round::new(settings, self.wanted, enough, Reach::Fixed(width)))
    }

    /// A scan that goes on past its beam, for as long as the question needs.
    fn iterative(&self, beam: f64, enough: usize) -> Option<Round> {
        let deepest = beam.max(TRUSTED_DEPTH);
        let visits = users_setting(c"hnsw.max_scan_tuples", 0.0).max(deepest * VISITS_PER_ROW);
        // The scan also stops looking once it has used this many times work_mem.
        let multiplier =
            deepest * VISITS_PER_ROW * BYTES_PER_VISIT / (users_setting(c"work_mem", 4096.0) * 1024.0);
        let users = users_setting(c"hnsw.scan_mem_multiplier", 1.0);
        let fits = multiplier <= users.max(OWN_MULTIPLIER)
            || deepest <= TRUSTED_DEPTH.max(self.wanted as f64 * DEPTH_PER_ROW);
        let multiplier = multiplier.max(users);
        let settings = vec![
            (c"hnsw.ef_search", whole(beam.min(WIDEST_BEAM))),
            (c"hnsw.iterative_scan", "relaxed_order".into()),
            (c"hnsw.max_scan_tuples", whole(visits)),
            (c"hnsw.scan_mem_multiplier", whole(multiplier)),
        ];
        // pgvector has iterative scans from 0.8.
        (self.affords(deepest * ROWS_PER_BEAM_UNIT)
            && fits
            && multiplier <= LARGEST_MULTIPLIER
            && pg::setting(c"hnsw.iterative_scan").is_some())
        .then(|| Round::new(settings, self.wanted, enough, Reach::Iterative { expected: beam, deepest }))
    }

    fn probes(&self, lists: u32, probes: f64, enough: usize) -> Option<Round> {
        let share = probes / f64::from(lists);
        let settings = vec![(c"ivfflat.probes", whole(probes)), (c"ivfflat.iterative_scan", "off".into())];
        (share < 1.0 && self.affords(share * self.facts.table_rows / 2.0))
            .then(|| Round::new(settings, self.wanted, enough, Reach::Fixed(probes)))
    }
}

/// As the value of an integer setting.
fn whole(number: f64) -> String {
    (number.ceil() as i32).to_string()
}
