//! Building an index. One pass over the table takes a sample to find cells, and another sorts the rows into them.

use rustc_hash::FxHashMap;

use super::cells::{self, Centroid, LARGEST_SAMPLE};
use super::layout::{Cell, MOST_DIMENSIONS, Meta};
use super::page::{self, Key, LONGEST_FACTS};
use super::quantize::{Metric, Point, Space};
use super::rotation::Random;
use crate::error;
use crate::pg::index::{self, BODY, Pages, TableScan};
use crate::pg::{may_stop, sort};

/// What a point of the sample takes besides its coordinates.
const BYTES_BESIDE_A_POINT: usize = 96;

pub fn build(pages: Pages<'_>, scan: TableScan<'_>) -> usize {
    let space = space(pages);
    let mut meta = Meta {
        space,
        token: index::token(),
        last_number: 0,
        centres: 0,
        centred_at: 0,
        usual_length: 1.0,
        directory: 0,
        tail: 0,
        built_rows: 0,
    };
    (0..meta.cell_pages().start).for_each(|_| pages.write(pages.extend(), &[]));
    let (sample, rows) = sample(space, scan);
    let (mut centroids, mut cells) = (Vec::new(), Vec::new());
    if rows > 0 {
        let centre = cells::mean(sample.iter().map(|point| point.values.as_slice()), space.width());
        meta.write_next_centre(pages, &centre);
        meta.centres = 1;
        let mut lengths: Vec<_> =
            sample.iter().map(|point| point.length).filter(|length| *length > 0.0).collect();
        lengths.sort_unstable_by(f32::total_cmp);
        meta.usual_length = lengths.get(lengths.len() / 2).copied().unwrap_or(1.0);
        let sample: Vec<_> =
            sample.into_iter().inspect(|_| may_stop()).map(|point| point.less(&centre).values).collect();
        centroids = cells::train(&sample, rows, space.width());
        drop(sample);
        cells = fill_cells(pages, &mut meta, &centre, &centroids, scan);
    }
    meta.directory = pages.count();
    let record = |(cell, centroid): (&Filled, &Centroid)| {
        let bias = (cell.biases / cell.rows as f64) as f32;
        (cell.rows > 0).then(|| {
            Cell { pages: cell.pages.clone(), bias, scale: centroid.scale, steps: &centroid.steps }.encode()
        })
    };
    let records: Vec<_> = cells.iter().zip(&centroids).filter_map(record).collect();
    records.chunks(BODY / Cell::bytes(space)).for_each(|some| pages.write(pages.extend(), &some.concat()));
    let entries: usize = cells.iter().map(|cell| cell.rows).sum();
    (meta.tail, meta.built_rows) = (pages.count(), entries.try_into().unwrap_or(u32::MAX));
    meta.centred_at = meta.cell_pages().len() as u32;
    pages.write(0, &meta.encode());
    entries
}

fn space(pages: Pages<'_>) -> Space {
    let dimensions = pages.vector_type().dimensions.unwrap_or_else(|| error::no_dimensions());
    if dimensions > MOST_DIMENSIONS {
        error::too_many_dimensions(dimensions, MOST_DIMENSIONS);
    }
    let metrics: Vec<_> = pages.families().iter().map(|family| Metric::of_class(family)).collect();
    match metrics.split_first() {
        Some((Some(metric), rest)) if rest.iter().all(Option::is_none) => {
            Space { metric: *metric, dimensions }
        }
        _ => error::no_distance(),
    }
}

/// Some points in random order, and how many rows there are.
fn sample(space: Space, scan: TableScan<'_>) -> (Vec<Point>, usize) {
    let bytes = space.width() * size_of::<f32>() + BYTES_BESIDE_A_POINT;
    let size = (sort::maintenance_memory() / bytes).min(LARGEST_SAMPLE);
    let (mut vectors, mut rows, mut random) = (Vec::new(), 0, Random::new(1));
    scan(&mut |row| {
        if !row.has_vector() {
            return;
        }
        rows += 1;
        let position = random.below(rows);
        if position < size {
            let last = vectors.len();
            vectors.extend(row.vector());
            vectors.swap(position, last);
            vectors.truncate(size);
        }
    });
    let point = |vector| {
        may_stop();
        space.point(vector).filter(Point::is_ordinary)
    };
    (vectors.into_iter().filter_map(point).collect(), rows)
}

#[derive(Clone, Default)]
struct Filled {
    pages: std::ops::Range<u32>,
    rows: usize,
    biases: f64,
}

/// Writes every row's entry, in order of cell and then of facts.
fn fill_cells(
    pages: Pages<'_>,
    meta: &mut Meta,
    centre: &[f32],
    centroids: &[Centroid],
    scan: TableScan<'_>,
) -> Vec<Filled> {
    let (space, mut cells) = (meta.space, vec![Filled::default(); centroids.len()]);
    // The numbers have half of the memory, and the sort the rest.
    let half = sort::maintenance_memory() / 2;
    let (mut numbers, mut numbers_bytes) = (FxHashMap::default(), 0);
    let fill = |put: &mut dyn FnMut(&[u8])| {
        scan(&mut |row| {
            let Some(point) = row.vector().and_then(|vector| space.point(vector)) else { return };
            let (point, facts) = (point.less(centre), row.facts(LONGEST_FACTS));
            if numbers_bytes > half {
                (numbers, numbers_bytes) = (FxHashMap::default(), 0);
            }
            let number = numbers.get(&facts).copied().unwrap_or_else(|| {
                numbers_bytes += facts.len() + 64;
                *numbers.entry(facts.clone()).or_insert(meta.take_number())
            });
            let position = cells::nearest(centroids, &point.values);
            if let Some((cell, centroid)) = cells.get_mut(position).zip(centroids.get(position)) {
                (cell.rows, cell.biases) = (cell.rows + 1, cell.biases + f64::from(space.bias(&point)));
                let entry = space.entry(&point, centroid.values(), row.place);
                put(&[&(position as u16).to_be_bytes()[..], &number.to_be_bytes(), &entry, &facts].concat());
            }
        });
    };
    let (mut page, mut current, mut written) = (vec![0; BODY], None, vec![0..0; centroids.len()]);
    let mut flush = |page: &mut [u8], cell: Option<u16>| {
        if let Some(blocks) = cell.and_then(|cell| written.get_mut(usize::from(cell))) {
            let block = pages.extend();
            pages.write(block, page);
            *blocks = if blocks.end == 0 { block } else { blocks.start }..block + 1;
        }
        page.fill(0);
    };
    sort::sort(half, fill, |record| {
        let Some((&[a, b, c, d, e, f], rest)) = record.split_first_chunk() else { return };
        let (cell, (entry, facts)) = (Some(u16::from_be_bytes([a, b])), rest.split_at(space.entry_bytes()));
        let key = Key { number: u32::from_be_bytes([c, d, e, f]), centre: 0, facts };
        if cell != current || page::add(&mut page, key, entry).is_none() {
            flush(&mut page, std::mem::replace(&mut current, cell));
            page::add(&mut page, key, entry).unwrap_or_else(|| error::internal("an entry fits no page"));
        }
    });
    flush(&mut page, current);
    cells.iter_mut().zip(written).for_each(|(cell, blocks)| cell.pages = blocks);
    cells
}
