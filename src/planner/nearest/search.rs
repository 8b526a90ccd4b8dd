//! Running the node: it ranks the rows that a child finds, and gives them out one at a time.

use std::collections::VecDeque;
use std::ffi::CStr;

use rustc_hash::FxHashSet;

use super::strategy::{Facts, Strategy};
use crate::error::{self, OrRaise};
use crate::model::check_spec::CheckSpec;
use crate::pg;
use crate::pg::ranked_scan::{self, Place, Scan};
use crate::planner::estimate;

// The node's children.
const INDEX: usize = 0;
const ORDINARY: usize = 1;
const NARROW: usize = 2;

#[derive(Clone, Copy)]
struct Found {
    /// In SQL's order: numbers, then NaN, then NULL.
    distance: (u8, f64),
    place: Place,
}

impl Found {
    fn new((place, distance): (Place, Option<f64>)) -> Self {
        let distance = match distance {
            None => (2, 0.0),
            Some(distance) if distance.is_nan() => (1, 0.0),
            Some(distance) => (0, distance + 0.0),
        };
        Self { distance, place }
    }

    fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.distance.0.cmp(&other.distance.0).then(self.distance.1.total_cmp(&other.distance.1))
    }
}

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
        let found = self.progress.ready.pop_front()?;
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
        let wanted =
            limit.map(|limit| limit.saturating_add(offset.unwrap_or(0))).or(self.facts.expected_rows);
        wanted.map_or(usize::MAX, |wanted| wanted.max(1) as usize)
    }

    /// Finds more rows than have been returned, or learns that there are none.
    fn refill(&mut self, scan: &mut Scan) {
        let wanted = self.wanted(scan);
        let share = *self.share.get_or_insert_with(|| match &self.facts.spec {
            Some(spec) => estimate::share(scan.table(), CheckSpec::read(spec).or_raise()),
            None => estimate::UNKNOWN,
        });
        let strategy = Strategy::new(&self.facts, wanted, share);
        let mut next = strategy.first();
        while let Some(mut round) = next {
            // pgvector reads the number of probes, and its limit on memory, only as an index is opened.
            let settings = std::mem::take(&mut round.settings);
            if settings != self.opened_under {
                scan.close_index();
            }
            let before = scan.filtered();
            let ends = |scan: &Scan, found| round.ends_at(found, found as f64 + scan.filtered() - before);
            let mut found = pg::with_settings(&settings, || rank(scan, INDEX, ends));
            (self.opened_under, next) = (settings, strategy.after(&round, found.len()));
            if round.has_succeeded {
                found.truncate(wanted);
                self.progress.take(found);
                if !self.progress.ready.is_empty() {
                    return;
                }
            }
        }
        self.progress
            .take(rank(scan, if strategy.exact_is_narrow { NARROW } else { ORDINARY }, |_, _| false));
        self.progress.is_complete = true;
    }
}

/// Runs a child from its start until `ends` accepts the number of rows found, and sorts them.
fn rank(scan: &mut Scan, child: usize, mut ends: impl FnMut(&Scan, usize) -> bool) -> Vec<Found> {
    let mut found = Vec::new();
    scan.start(child);
    while (found.is_empty() || !ends(scan, found.len()))
        && let Some(row) = scan.next_row()
    {
        found.push(Found::new(row));
    }
    found.sort_unstable_by(Found::order);
    found
}

impl Progress {
    /// Queues the rows that can follow those returned. The plan above relies on the order, so a row that an earlier
    /// round missed, and that should have come by now, stays missed.
    fn take(&mut self, mut found: Vec<Found>) {
        found.retain(|found| {
            !self.returned.contains(&found.place) && self.last.is_none_or(|last| found.order(&last).is_ge())
        });
        self.ready = found.into();
    }
}
