//! How hard to search an approximate index for one reader, and when an exact search is cheaper.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};

use crate::pg;

/// pgvector's limit on `hnsw.ef_search`.
const WIDEST_BEAM: f64 = 1000.0;

/// One unit of `hnsw.ef_search` is weighed against this many rows of an exact search. That is several times its
/// cost, as a round may fail and an exact search cannot.
const ROWS_PER_BEAM_UNIT: f64 = 20.0;

/// Passing over a hidden row in a sequential scan, as a fraction of measuring a visible one.
const SKIPPING: f64 = 0.15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    Hnsw,
    Ivfflat { lists: u32 },
}

/// What the planner knew that is the same for every reader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Facts {
    pub method: Method,
    /// The check, as its text.
    pub shape: String,
    pub table_rows: f64,
    /// The share of rows that pass the query's own conditions.
    pub selectivity: f64,
    /// The rows that the ordinary exact search reads.
    pub ordinary_rows: f64,
    pub has_narrow_path: bool,
    /// How many rows will be wanted if the query has no LIMIT of its own. `None` is all of them.
    pub expected_rows: Option<u64>,
}

/// One try with the index: the settings to run it under.
pub type Round = Vec<(&'static CStr, String)>;

pub struct Strategy {
    pub rounds: Vec<Round>,
    /// A round counts if it finds this many. The margin keeps the wanted rows clear of the edge of what it saw.
    pub enough: usize,
    pub exact_is_narrow: bool,
}

impl Facts {
    /// The strategy for `wanted` rows, for a reader who sees `share` of the table.
    pub fn strategy(&self, wanted: usize, share: f64) -> Strategy {
        let exact_is_narrow = self.has_narrow_path
            && share * self.table_rows < self.ordinary_rows * crate::planner::narrow::WIDEST;
        let passing = share * self.selectivity;
        let exact_cost =
            passing * self.table_rows + if exact_is_narrow { 0.0 } else { self.ordinary_rows * SKIPPING };
        let number = |name, usual| pg::setting(name).and_then(|value| value.parse().ok()).unwrap_or(usual);
        let enough = wanted.saturating_add((wanted / 2).max(4));
        let mut rounds = Vec::new();
        let mut add = |effort: (&'static CStr, f64), iterative: &'static CStr, mode: &str| {
            // pgvector has iterative scans from 0.8.
            let mode = pg::setting(iterative).map(|_| (iterative, mode.to_owned()));
            rounds.push([(effort.0, effort.1.ceil().to_string())].into_iter().chain(mode).collect());
        };
        match self.method {
            _ if passing * self.table_rows <= enough as f64 * 10.0 => {}
            Method::Hnsw => {
                // The rows wanted lie further out than the nearest, where a narrow search misses more.
                let least = number(c"hnsw.ef_search", 40.0) * if passing < 1.0 { 4.0 } else { 1.0 };
                let mut beam = f64::max(least, enough as f64 * 1.6 / passing);
                while beam * ROWS_PER_BEAM_UNIT < exact_cost {
                    let is_last = beam >= WIDEST_BEAM;
                    let goes_on = is_last && exact_cost > 10.0 * WIDEST_BEAM * ROWS_PER_BEAM_UNIT;
                    add(
                        (c"hnsw.ef_search", beam.min(WIDEST_BEAM)),
                        c"hnsw.iterative_scan",
                        if goes_on { "relaxed_order" } else { "off" },
                    );
                    if is_last {
                        break;
                    }
                    beam = (beam * 4.0).min(WIDEST_BEAM);
                }
            }
            Method::Ivfflat { lists } => {
                let rows_per_list = self.table_rows / f64::from(lists);
                let mut probes =
                    f64::max(number(c"ivfflat.probes", 1.0), enough as f64 * 1.6 / rows_per_list) / passing;
                while probes < f64::from(lists) && probes * rows_per_list / 2.0 < exact_cost {
                    add((c"ivfflat.probes", probes), c"ivfflat.iterative_scan", "off");
                    probes *= 4.0;
                }
            }
        }
        Strategy { rounds, enough, exact_is_narrow }
    }
}
