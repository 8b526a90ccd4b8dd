//! Searching a `cc_nearest` index: the rows that its codes put first are measured, until no other could be nearer.

use rustc_hash::FxHashSet;

use super::found::Found;
use super::sieve::{Sieve, Sieves};
use super::strategy::Strategy;
use crate::codes::{Effort, Searcher};
use crate::pg::may_stop;
use crate::pg::ranked_scan::Fed;
use crate::pg::sort::work_memory;

/// Fewer rows than this would say too little about which cells are worth reading.
const FEWEST_NEEDED: usize = 10;

/// The length of the first shortlist, for each row that is needed.
const CANDIDATES_PER_ROW: usize = 40;

/// What a candidate takes on a shortlist, and once it has been fetched.
const BYTES_PER_CANDIDATE: usize = 64;

/// A search that is expected to cost less than an exact one.
pub struct Search<'a> {
    sieves: &'a Sieves,
    /// The share of rows that get through the sieves.
    sifted: f64,
    /// How many of those it takes to find the rows wanted.
    needed: usize,
}

impl<'a> Search<'a> {
    /// Tells the strategy what this would cost.
    pub fn new(fed: Fed<'_>, strategy: &mut Strategy<'a>) -> Option<Self> {
        let sieves = strategy.facts.sieves.as_ref()?;
        let sifted = sieves.share(strategy.share);
        let needed = (strategy.wanted as f64 * f64::max(sifted / strategy.passing, 1.0)) as usize;
        let search = Self { sieves, sifted, needed: needed.max(FEWEST_NEEDED) };
        let cost = search.cost(fed, strategy);
        strategy.fallback_cost = cost.min(strategy.exact_cost);
        (cost < strategy.exact_cost).then_some(search)
    }

    fn cost(&self, fed: Fed<'_>, strategy: &Strategy<'_>) -> f64 {
        strategy.facts.coded_cost(Effort::of(fed.pages(), self.needed, self.sifted), self.needed)
    }

    /// The rows wanted, in order. `None` leaves them to an exact search.
    pub fn run(mut self, fed: Fed<'_>, strategy: &Strategy<'_>) -> Option<Vec<Found>> {
        let started = fed.start();
        let (searcher, wanted) = (Searcher::new(fed.pages(), fed.query())?, strategy.wanted);
        let mut sieve = Sieve::new(fed, self.sieves, searcher.token());
        let known = sieve.both.clone();
        let (mut nearest, mut fetched, mut passed) = (Vec::<Found>::new(), FxHashSet::default(), 0);
        let longest =
            (work_memory() / BYTES_PER_CANDIDATE).max(wanted.max(FEWEST_NEEDED) * CANDIDATES_PER_ROW);
        let (mut length, mut spent) = ((self.needed * CANDIDATES_PER_ROW).min(longest), 0.0);
        while self.needed <= longest {
            let shortlist = searcher.shortlist((&mut sieve, &known.pages), self.sifted, self.needed, length);
            let mut is_settled = !shortlist.is_cut;
            for candidate in shortlist.candidates {
                may_stop();
                let farthest = nearest.get(wanted - 1).and_then(Found::distance);
                if farthest.is_some_and(|distance| candidate.at_best > searcher.scoring.score(distance)) {
                    is_settled = true;
                    break;
                }
                if fetched.insert(candidate.place)
                    && let Some(found) = started.measure(candidate.place).map(Found::new)
                {
                    passed += 1;
                    nearest.insert(nearest.partition_point(|nearer| nearer.order(&found).is_le()), found);
                    nearest.truncate(wanted);
                }
            }
            // Rows that are dead, or fail another condition, make the search go further out.
            let needed = wanted * fetched.len() / passed.max(1);
            let has_gone_far_enough = shortlist.has_seen_all || needed <= 2 * self.needed;
            if is_settled && has_gone_far_enough && nearest.len() == wanted {
                return Some(nearest);
            }
            if is_settled && shortlist.has_seen_all {
                // The rest have no distance, and are not in the index.
                return None;
            }
            if fetched.len() > longest || (length == longest && !is_settled) {
                return None;
            }
            if nearest.len() < wanted || !has_gone_far_enough {
                self.needed = needed.clamp(2 * self.needed, 8 * self.needed);
            }
            length = (length * 4).max(self.needed * CANDIDATES_PER_ROW).min(longest);
            spent += self.cost(fed, strategy);
            if spent + fetched.len() as f64 * strategy.facts.row_cost() > strategy.exact_cost {
                return None;
            }
        }
        None
    }
}
