//! One try with an approximate index, and when it has seen enough.

use std::ffi::CStr;

use crate::pg;

/// Depths count the rows that the index has returned, hidden ones too.
#[derive(Clone, Copy)]
pub enum Reach {
    /// The scan ends by itself, after this beam or this many probes.
    Fixed(f64),
    /// The scan goes on. The wanted rows should come within `expected`, and must within `deepest`.
    Iterative { expected: f64, deepest: f64 },
}

pub struct Round {
    pub settings: Vec<(&'static CStr, String)>,
    pub reach: Reach,
    /// The least that it must find. The margin keeps the wanted rows clear of the edge of what it saw.
    pub enough: usize,
    wanted: usize,
    /// Where the last of the wanted rows came.
    depth_of_wanted: f64,
    pub has_succeeded: bool,
}

impl Round {
    /// Settings that this release of pgvector lacks are left out.
    pub fn new(
        mut settings: Vec<(&'static CStr, String)>,
        wanted: usize,
        enough: usize,
        reach: Reach,
    ) -> Self {
        settings.retain(|(name, _)| pg::setting(name).is_some());
        Self { settings, reach, enough, wanted, depth_of_wanted: 0.0, has_succeeded: false }
    }

    /// Notes that visible row number `found` came at `depth`, and says whether to stop.
    pub fn ends_at(&mut self, found: usize, depth: f64) -> bool {
        if found <= self.wanted {
            self.depth_of_wanted = depth;
        }
        let is_deep_enough = match self.reach {
            Reach::Fixed(_) => true,
            Reach::Iterative { deepest, .. } if self.depth_of_wanted > deepest => return true,
            // Past the beam, rows come only roughly in order. As far again catches most that came late.
            Reach::Iterative { expected, .. } => depth <= expected || depth >= self.depth_of_wanted * 2.0,
        };
        self.has_succeeded = is_deep_enough && found >= self.enough;
        self.has_succeeded
    }
}
