//! Running the node: it ranks the rows that a child finds, and gives them out one at a time.

use std::collections::VecDeque;
use std::ffi::CStr;

use rustc_hash::FxHashSet;

use super::coded;
use super::found::Found;
use super::strategy::{Facts, Strategy};
use crate::error::{self, OrRaise};
use crate::model::check_spec::CheckSpec;
use crate::pg;
use crate::pg::index::Place;
use crate::pg::ranked_scan::{self, Scan};
use crate::planner::estimate;

// The node's exact scans.
const ORDINARY: usize = 0;
const NARROW: usize = 1;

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
        let mut strategy = Strategy::new(&self.facts, wanted, share);
        let coded = scan.fed().and_then(|fed| coded::Search::new(fed, &mut strategy));
        let mut next = strategy.first();
        while let Some(mut round) = next {
            // pgvector reads the number of probes, and its limit on memory, only as an index is opened.
            let settings = std::mem::take(&mut round.settings);
            if settings != self.opened_under {
                scan.close_index();
            }
            let before = scan.filtered();
            let ends = |scan: &Scan, found| round.ends_at(found, found as f64 + scan.filtered() - before);
            let mut found = pg::with_settings(&settings, || {
                scan.start_ordered();
                rank(scan, ends)
            });
            (self.opened_under, next) = (settings, strategy.after(&round, found.len()));
            if round.has_succeeded {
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
        scan.start_exact(if strategy.exact_is_narrow { NARROW } else { ORDINARY });
        self.progress.take(rank(scan, |_, _| false));
        self.progress.is_complete = true;
    }
}

/// Runs the started child until `ends` accepts the number of rows found, and sorts them.
fn rank(scan: &mut Scan, mut ends: impl FnMut(&Scan, usize) -> bool) -> Vec<Found> {
    let mut found = Vec::new();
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
