//! One-bit codes, and the distances that they estimate, by the RaBitQ method.
//!
//! A point `x` is a rotated vector less a centre. Its cell has the centroid `c`, and `r = x - c`. The code keeps the
//! signs `s` of `r`, and `f = |r|² / |r|₁`, so that `f⟨s, v⟩` estimates `⟨r, v⟩` for any `v`. Then for a query `q`
//!
//! ```text
//! |q - x|² ≈ |q - c|² + (|r|² + 2f⟨s, c⟩) - 2f⟨s, q⟩
//! ```
//!
//! That is a row's *score*. Cosine distance is the same for vectors of length 1, and an inner product once the
//! squared length of the row's vector is taken off.

use super::rotation::rotate;
use crate::pg::function::Function;
use crate::pg::index::Place;
use crate::pg::simd::{Planes, UNIT};

/// What follows the code in an entry: the part of the score in brackets, `f`, and the row's place.
const TRAILER: usize = 4 + 4 + 6;

/// The variance of `⟨s, v⟩` about `⟨r, v⟩ / f`, for a `v` of length 1: that is 1 - 2/π.
const CODE_VARIANCE: f32 = 0.363;

/// Longer vectors are never averaged, since their squares could overflow.
const LONGEST: f32 = 1e15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    Cosine,
    L2,
    InnerProduct,
}

impl Metric {
    /// Indexes store the position. Then come the operator class, and the link symbols of pgvector's functions.
    pub const ALL: [(Self, &str, [&str; 2]); 3] = [
        (Self::Cosine, "cc_cosine_ops", ["cosine_distance", "halfvec_cosine_distance"]),
        (Self::L2, "cc_l2_ops", ["l2_distance", "halfvec_l2_distance"]),
        (
            Self::InnerProduct,
            "cc_ip_ops",
            ["vector_negative_inner_product", "halfvec_negative_inner_product"],
        ),
    ];

    pub fn of_class(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|(_, class, _)| *class == name).map(|(metric, ..)| metric)
    }

    pub fn of_function(function: Function) -> Option<Self> {
        let mut all = Self::ALL.into_iter();
        all.find(|(.., symbols)| symbols.iter().any(|symbol| function.has_symbol(symbol)))
            .map(|(metric, ..)| metric)
    }
}

/// The vectors of one index.
#[derive(Clone, Copy)]
pub struct Space {
    pub metric: Metric,
    pub dimensions: usize,
}

/// A rotated vector.
pub struct Point {
    pub values: Vec<f32>,
    /// Before any centre was taken off.
    pub length: f32,
}

pub fn length(values: &[f32]) -> f64 {
    values.iter().map(|value| f64::from(*value).powi(2)).sum::<f64>().sqrt()
}

impl Space {
    /// The coordinates of a point, and the bits of a code.
    pub fn width(self) -> usize {
        self.dimensions.next_multiple_of(UNIT * 8)
    }

    pub fn entry_bytes(self) -> usize {
        self.width() / 8 + TRAILER
    }

    /// `None` for a vector that has no cosine distance.
    pub fn point(self, vector: Vec<f32>) -> Option<Point> {
        self.scaled(vector, (self.metric == Metric::Cosine).then_some(1.0))
    }

    fn scaled(self, mut values: Vec<f32>, wanted: Option<f32>) -> Option<Point> {
        let length = length(&values);
        if let Some(wanted) = wanted {
            let scale = (length > 0.0).then(|| f64::from(wanted) / length)?;
            values.iter_mut().for_each(|value| *value = (f64::from(*value) * scale) as f32);
        }
        values.resize(self.width(), 0.0);
        rotate(&mut values);
        Some(Point { values, length: wanted.unwrap_or(length as f32) })
    }

    /// `None` if codes cannot rank rows for it. The order by inner product is the same for a query of any length,
    /// and is best estimated for one as long as the rows.
    pub fn query(self, vector: Vec<f32>, usual_length: f32) -> Option<(Point, Scoring)> {
        let stretch = f64::from(usual_length) / length(&vector);
        let point = match self.metric {
            _ if vector.len() != self.dimensions => None,
            Metric::InnerProduct => self.scaled(vector, Some(usual_length)),
            _ => self.point(vector),
        };
        let point = point.filter(Point::is_ordinary)?;
        let scoring = Scoring { metric: self.metric, stretch, length: point.length.into() };
        Some((point, scoring))
    }

    /// What a row's score has besides its squared distance.
    pub fn bias(self, point: &Point) -> f32 {
        if self.metric == Metric::InnerProduct { -point.length * point.length } else { 0.0 }
    }

    /// `centroid` gives the coordinates of the point's cell.
    pub fn entry(self, point: &Point, centroid: impl Iterator<Item = f32>, place: Place) -> Vec<u8> {
        let (mut entry, mut terms) =
            (Vec::with_capacity(self.entry_bytes()), point.values.iter().zip(centroid));
        let (mut squares, mut sizes, mut along) = (0.0, 0.0, 0.0);
        for _ in 0..self.width() / 8 {
            let mut signs = 0;
            for (bit, (value, centroid)) in terms.by_ref().take(8).enumerate() {
                let residual = value - centroid;
                signs |= u8::from(residual.is_sign_positive()) << bit;
                squares += residual * residual;
                sizes += residual.abs();
                along += centroid * 1_f32.copysign(residual);
            }
            entry.push(signs);
        }
        let factor: f32 = if sizes > 0.0 { squares / sizes } else { 0.0 };
        let offset = squares + 2.0 * factor * along + self.bias(point);
        // A row that cannot be estimated is always measured.
        let numbers = if point.is_ordinary() { [offset, factor] } else { [f32::NEG_INFINITY, 0.0] };
        entry.extend(numbers.into_iter().flat_map(f32::to_ne_bytes).chain(place.to_bytes()));
        entry
    }
}

impl Point {
    pub fn is_ordinary(&self) -> bool {
        self.length < LONGEST
    }

    pub fn less(&self, centre: &[f32]) -> Self {
        Self {
            values: self.values.iter().zip(centre).map(|(value, centre)| value - centre).collect(),
            ..*self
        }
    }
}

/// Turns one query's exact distances into scores.
#[derive(Clone, Copy)]
pub struct Scoring {
    metric: Metric,
    stretch: f64,
    length: f64,
}

impl Scoring {
    pub fn score(self, distance: f64) -> f32 {
        (match self.metric {
            Metric::Cosine => 2.0 * distance,
            Metric::L2 => distance * distance,
            Metric::InnerProduct => 2.0 * self.stretch * distance + self.length * self.length,
        }) as f32
    }
}

/// An entry, but for its code.
#[derive(Clone, Copy)]
pub struct Trailer<'a>(&'a [u8; TRAILER]);

impl<'a> Trailer<'a> {
    #[inline(always)]
    pub fn of(entry: &'a [u8]) -> Self {
        Self(entry.last_chunk().unwrap_or(&[0; TRAILER]))
    }

    #[inline(always)]
    fn numbers(self) -> (f32, f32) {
        let [a, b, c, d, e, f, g, h, ..] = *self.0;
        (f32::from_ne_bytes([a, b, c, d]), f32::from_ne_bytes([e, f, g, h]))
    }

    pub fn place(self) -> Place {
        Place::from_bytes(self.0.last_chunk().copied().unwrap_or_default())
    }
}

/// Adds to `sum` the residual that an entry stands for.
pub fn add_residual(sum: &mut [f32], entry: &[u8]) {
    let (_, factor) = Trailer::of(entry).numbers();
    for (values, signs) in sum.chunks_mut(8).zip(entry) {
        for (bit, value) in values.iter_mut().enumerate() {
            *value += if signs >> bit & 1 == 1 { factor } else { -factor };
        }
    }
}

/// A query's point, with each coordinate rounded to an odd number of steps from -15 to 15.
pub struct Probe {
    pub planes: Vec<Planes>,
    pub squared_length: f32,
    step: f32,
    /// The variance that the rounding adds to `⟨s, q⟩`.
    rounding: f32,
}

impl Probe {
    pub fn new(point: &Point) -> Self {
        let length = length(&point.values) as f32;
        // The step that loses least of a normal distribution, which the rotation has made of the coordinates.
        let step = (0.168 * length / (point.values.len() as f32).sqrt()).max(f32::MIN_POSITIVE);
        let (mut planes, mut rounding) = (Vec::new(), 0.0);
        for unit in point.values.as_chunks::<{ UNIT * 8 }>().0 {
            let levels = unit.map(|value| ((value / step / 2.0 + 8.0) as u8).min(15));
            let error = |(value, level): (&f32, u8)| (value - step * (2.0 * f32::from(level) - 15.0)).powi(2);
            rounding += unit.iter().zip(levels).map(error).sum::<f32>();
            planes.push([0, 1, 2, 3].map(|weight| {
                let mut plane = [0; UNIT];
                for (byte, levels) in plane.iter_mut().zip(levels.as_chunks::<8>().0) {
                    *byte = levels.iter().rfold(0, |byte, level| byte << 1 | level >> weight & 1);
                }
                plane
            }));
        }
        Self { planes, squared_length: length * length, step, rounding }
    }

    /// For the rows of a cell whose centroid is at this squared distance.
    pub fn estimator(&self, distance: f32) -> Estimator {
        Estimator {
            distance,
            agreeing: 30.0 * self.step * (self.planes.len() * UNIT * 8) as f32,
            per_bit: 4.0 * self.step,
            deviation: 2.0 * (CODE_VARIANCE * distance + self.rounding).sqrt(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Estimator {
    distance: f32,
    /// `2⟨s, q⟩` if no bit differed, and what each that does takes off.
    agreeing: f32,
    per_bit: f32,
    deviation: f32,
}

impl Estimator {
    /// A row's score, and the standard deviation of its error. `differing` is its code's weighted Hamming distance.
    #[inline(always)]
    pub fn score(self, trailer: Trailer<'_>, differing: u32) -> (f32, f32) {
        let (offset, factor) = trailer.numbers();
        let product = self.agreeing - self.per_bit * differing as i32 as f32;
        (self.distance + offset - factor * product, factor * self.deviation)
    }
}

#[test]
fn errors_are_as_large_as_the_estimator_says() {
    use super::rotation::Random;
    use crate::pg::prefetch::Ahead;
    use crate::pg::simd::Level;

    let mut random = Random::new(3);
    for (metric, ..) in Metric::ALL {
        for dimensions in [100, 256, 1536] {
            let space = Space { metric, dimensions };
            // All share a direction that is much longer than their spread.
            let mut vector =
                || (0..dimensions).map(|_| 5.0 + random.below(2000) as f32 / 1000.0).collect::<Vec<_>>();
            let mut errors = Vec::new();
            for _ in 0..300 {
                let [x, q, centre, centroid] = [(); 4].map(|_| vector());
                let product: f64 = x.iter().zip(&q).map(|(x, q)| f64::from(*x) * f64::from(*q)).sum();
                let exact = match metric {
                    Metric::Cosine => 1.0 - product / length(&x) / length(&q),
                    Metric::L2 => (length(&x).powi(2) + length(&q).powi(2) - 2.0 * product).sqrt(),
                    Metric::InnerProduct => -product,
                };
                let usual = length(&x) as f32;
                let ([Some(x), Some(centre), Some(centroid)], Some((q, scoring))) =
                    ([x, centre, centroid].map(|each| space.point(each)), space.query(q, usual))
                else {
                    continue;
                };
                let [x, q, centroid] = [x, q, centroid].map(|point| point.less(&centre.values));
                let entry = space.entry(&x, centroid.values.iter().copied(), Place::from_bytes([1; 6]));
                let (probe, mut differing) = (Probe::new(&q), [0]);
                Level::best().hamming(&probe.planes, &entry, &[0], &mut differing, &mut Ahead::default());
                let distance = length(&q.less(&centroid.values).values).powi(2) as f32;
                let (score, deviation) = probe.estimator(distance).score(Trailer::of(&entry), differing[0]);
                errors.push((score - scoring.score(exact)) / deviation);
            }
            let size = length(&errors) / (errors.len() as f64).sqrt();
            assert!(errors.len() == 300 && (0.7..1.2).contains(&size), "{metric:?}, {dimensions}: {size}");
        }
    }
}
