//! A row that has passed the scan's conditions, and been measured.

use crate::pg::index::Place;
use crate::pg::sort;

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

    /// Bytes that have the same order, and that end in the place.
    pub fn key(&self) -> [u8; 15] {
        let (class, bits) = (self.distance.0, self.distance.1.to_bits());
        let ordered = if self.distance.1.is_sign_negative() { !bits } else { bits | 1 << 63 };
        let ([a, b, c, d, e, f, g, h], [i, j, k, l, m, n]) = (ordered.to_be_bytes(), self.place.to_bytes());
        [class, a, b, c, d, e, f, g, h, i, j, k, l, m, n]
    }

    pub fn place_in(key: &[u8]) -> Option<Place> {
        key.last_chunk().copied().map(Place::from_bytes)
    }
}

/// The nearest of the rows that it has been given, in room for twice as many.
pub struct Nearest {
    rows: Vec<Found>,
    most: usize,
    /// The nearest row that has been dropped.
    edge: Option<Found>,
    pub seen: usize,
}

impl Nearest {
    pub fn new(most: usize) -> Self {
        Self { rows: Vec::new(), most, edge: None, seen: 0 }
    }

    #[inline]
    pub fn add(&mut self, found: Found) {
        self.seen += 1;
        if self.edge.is_none_or(|edge| found.order(&edge).is_lt()) {
            self.rows.push(found);
            if self.rows.len() >= 2 * self.most {
                self.edge = Some(*self.rows.select_nth_unstable_by(self.most, Found::order).1);
                self.rows.truncate(self.most);
            }
        }
    }

    pub fn has_all(&self) -> bool {
        self.edge.is_none()
    }

    /// No row that was dropped is nearer than any of these.
    pub fn in_order(mut self) -> Vec<Found> {
        sort::in_place(&mut self.rows, Found::order);
        self.rows
    }
}
