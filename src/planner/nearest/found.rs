//! A row that has passed the scan's conditions, and been measured.

use crate::pg::index::Place;

#[derive(Clone, Copy)]
pub struct Found {
    /// In SQL's order: numbers, then NaN, then NULL.
    distance: (u8, f64),
    pub place: Place,
}

impl Found {
    pub fn new((place, distance): (Place, Option<f64>)) -> Self {
        let distance = match distance {
            None => (2, 0.0),
            Some(distance) if distance.is_nan() => (1, 0.0),
            Some(distance) => (0, distance + 0.0),
        };
        Self { distance, place }
    }

    /// `None` for NaN and NULL.
    pub fn distance(&self) -> Option<f64> {
        (self.distance.0 == 0).then_some(self.distance.1)
    }

    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.distance.0.cmp(&other.distance.0).then(self.distance.1.total_cmp(&other.distance.1))
    }
}
