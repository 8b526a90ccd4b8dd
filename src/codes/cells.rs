//! Dividing points into cells, by k-means on a sample.

use crate::pg::may_stop;
use crate::pg::simd::Level;

const MOST_CELLS: usize = 4096;
const FEWEST_ROWS_PER_CELL: usize = 256;
const FEWEST_SAMPLES_PER_CELL: usize = 8;
const MOST_SAMPLES_PER_CELL: usize = 40;
const ITERATIONS: usize = 6;

/// No table needs a larger sample.
pub const LARGEST_SAMPLE: usize = 1 << 16;

/// It is kept at a byte for each coordinate, and codes are taken from exactly that.
pub struct Centroid {
    pub scale: f32,
    pub steps: Vec<u8>,
}

impl Centroid {
    fn new(point: &[f32]) -> Self {
        let scale = point.iter().fold(0.0, |most: f32, value| most.max(value.abs())) / 127.0;
        Self { scale, steps: point.iter().map(|value| (value / scale).round() as i8 as u8).collect() }
    }

    pub fn values(&self) -> impl Iterator<Item = f32> {
        self.steps.iter().map(|step| self.scale * f32::from(*step as i8))
    }
}

pub fn mean<'a>(points: impl IntoIterator<Item = &'a [f32]>, width: usize) -> Vec<f32> {
    let (mut sum, mut count) = (vec![0.0; width], 0.0);
    for point in points {
        may_stop();
        sum.iter_mut().zip(point).for_each(|(sum, value)| *sum += f64::from(*value));
        count += 1.0;
    }
    sum.into_iter().map(|sum| (sum / f64::max(count, 1.0)) as f32).collect()
}

/// The position of the centroid that is nearest.
pub fn nearest(centroids: &[Centroid], point: &[f32]) -> usize {
    let level = Level::best();
    let distances =
        centroids.iter().map(|centroid| level.squared_distance(point, &centroid.steps, centroid.scale));
    distances.enumerate().fold((0, f32::INFINITY), |best, next| if next.1 < best.1 { next } else { best }).0
}

/// At least one centroid, for a table of `rows`. The sample is in random order.
pub fn train(sample: &[Vec<f32>], rows: usize, width: usize) -> Vec<Centroid> {
    let most = (rows / FEWEST_ROWS_PER_CELL).min(sample.len() / FEWEST_SAMPLES_PER_CELL).min(MOST_CELLS);
    let count = rows.isqrt().min(most);
    if count <= 1 {
        return vec![Centroid::new(&vec![0.0; width])];
    }
    let mut centroids: Vec<_> = sample.iter().take(count).map(|point| Centroid::new(point)).collect();
    for _ in 0..ITERATIONS {
        let mut cells = vec![Vec::new(); centroids.len()];
        for point in sample.iter().take(count * MOST_SAMPLES_PER_CELL) {
            may_stop();
            if let Some(cell) = cells.get_mut(nearest(&centroids, point)) {
                cell.push(point.as_slice());
            }
        }
        cells.retain(|cell| !cell.is_empty());
        centroids = cells.into_iter().map(|cell| Centroid::new(&mean(cell, width))).collect();
    }
    centroids
}
