//! Running the node: it ranks the rows that a child finds, and gives them out one at a time.

use std::collections::VecDeque;
use std::ffi::CStr;

use rustc_hash::FxHashSet;

use super::coded;
use super::found::{Found, Nearest};
use super::strategy::{Facts, Strategy};
use crate::error::{self, OrRaise};
use crate::model::check_spec::CheckSpec;
use crate::pg;
use crate::pg::index::Place;
use crate::pg::ranked_scan::{self, Scan};
use crate::pg::sort::work_memory;
use crate::planner::{estimate, narrow};

// The node's exact scans.
const ORDINARY: usize = 0;
const NARROW: usize = 1;

/// What a wanted row takes while it is ranked in memory, and once it has been returned.
const BYTES_PER_ROW: usize = 64;

/// An exact search keeps this many rows at least, as the plan above may want more than was expected.
const FEWEST_KEPT: usize = 1024;

struct Search {
    facts: Facts,
    /// The reader's share of the table, which only guides the search.
    share: Option<f64>,
    /// The settings under which the index was opened.
    opened_under: Vec<(&'static CStr, String)>,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    ready: VecDeque<Found>,
    returned: FxHashSet<Place>,
    last: Option<Found>,
    /// An exact search has run.
    is_exact: bool,
    /// All further rows are ready, or in the scan's sort.
    is_complete: bool,
}

pub fn begin(facts: &str) -> Box<dyn ranked_scan::Search> {
    let facts =
        serde_json::from_str(facts).unwrap_or_else(|_| error::internal("a search has lost its estimates"));
    Box::new(Search { facts, share: None, opened_under: Vec::new(), progress: Progress::default() })
}

impl ranked_scan::Search for Search {
    fn next(&mut self, scan: &mut Scan) -> Option<Place> {
        if self.progress.ready.is_empty() && !self.progress.is_complete {
            self.refill(scan);
        }
        let Some(found) = self.progress.ready.pop_front() else { return scan.next_sorted(Found::place_in)? };
        if !self.progress.is_complete {
            self.progress.returned.insert(found.place);
            self.progress.last = Some(found);
        }
        Some(found.place)
    }

    fn restart(&mut self) {
        self.progress = Progress::default();
    }
}

impl Search {
    fn wanted(&self, scan: &mut Scan) -> usize {
        if !self.progress.returned.is_empty() {
            return self.progress.returned.len() * 4;
        }
        let [limit, offset] = scan.limit_and_offset();
        // A LIMIT above an aggregate or the like is no count of this scan's rows.
        let own = limit.map(|limit| limit.saturating_add(offset.unwrap_or(0)));
        let wanted = self.facts.expected_rows.map(|expected| own.unwrap_or(expected));
        wanted.map_or(usize::MAX, |wanted| wanted.max(1) as usize)
    }

    /// Finds more rows than have been returned, or learns that there are none.
    fn refill(&mut self, scan: &mut Scan) {
        let wanted = self.wanted(scan);
        let share = *self.share.get_or_insert_with(|| {
            let Some(spec) = &self.facts.spec else { return estimate::UNKNOWN };
            let spec = CheckSpec::read(spec).or_raise();
            let share = estimate::share(scan.table(), spec);
            self.facts.has_narrow_path =
                self.facts.has_narrow_path && share <= narrow::widest_that_fits(scan.table(), spec);
            share
        });
        let mut strategy = Strategy::new(&self.facts, wanted, share);
        if self.progress.needs_sort(wanted) {
            return self.progress.search_exactly(scan, &strategy);
        }
        let coded = scan.fed().and_then(|fed| coded::Search::new(fed, &mut strategy));
        let mut next = strategy.first();
        while let Some(mut round) = next {
            // pgvector reads the number of probes, and its limit on memory, only as an index is opened.
            let settings = std::mem::take(&mut round.settings);
            if settings != self.opened_under {
                scan.close_index();
            }
            let (before, mut nearest) = (scan.filtered(), Nearest::new(wanted));
            pg::with_settings(&settings, || {
                scan.start_ordered();
                while let Some(row) = scan.next_row() {
                    nearest.add(Found::new(row));
                    if round.ends_at(nearest.seen, nearest.seen as f64 + scan.filtered() - before) {
                        break;
                    }
                }
            });
            (self.opened_under, next) = (settings, strategy.after(&round, nearest.seen));
            if round.has_succeeded {
                let mut found = nearest.in_order();
                found.truncate(wanted);
                self.progress.take(found);
                if !self.progress.ready.is_empty() {
                    return;
                }
            }
        }
        if let Some(found) = coded.and_then(|coded| coded.run(scan.fed()?, &strategy)) {
            self.progress.take(found);
            if !self.progress.ready.is_empty() {
                return;
            }
        }
        self.progress.search_exactly(scan, &strategy);
    }
}

impl Progress {
    /// The first time it keeps only the nearest rows, if those wanted fit in memory. Otherwise it sorts all the rest.
    fn search_exactly(&mut self, scan: &mut Scan, strategy: &Strategy<'_>) {
        scan.start_exact(if strategy.exact_is_narrow { NARROW } else { ORDINARY });
        if self.needs_sort(strategy.wanted) {
            scan.sort_rows(|row| {
                Some(Found::new(row)).filter(|found| self.allows(found)).map(|found| found.key())
            });
            self.is_complete = true;
        } else {
            let mut nearest = Nearest::new(strategy.wanted.max(FEWEST_KEPT));
            let rows = std::iter::from_fn(|| scan.next_row()).map(Found::new);
            rows.filter(|found| self.allows(found)).for_each(|found| nearest.add(found));
            (self.is_exact, self.is_complete) = (true, nearest.has_all());
            self.ready = nearest.in_order().into();
        }
    }

    fn needs_sort(&self, wanted: usize) -> bool {
        self.is_exact || wanted > work_memory() / BYTES_PER_ROW
    }

    /// Whether a row can follow those returned. The plan above relies on the order, so a row that an earlier round
    /// missed, and that should have come by now, stays missed.
    fn allows(&self, found: &Found) -> bool {
        self.last.is_none_or(|last| found.order(&last).is_ge() && !self.returned.contains(&found.place))
    }

    fn take(&mut self, mut found: Vec<Found>) {
        found.retain(|found| self.allows(found));
        self.ready = found.into();
    }
}
