//! The two inner loops of the vector index, with the widest instructions that this processor has.
//!
//! Every level gives exactly the same results.

use super::prefetch::{Ahead, STRETCH};

/// Codes are made of units of this many bytes.
pub const UNIT: usize = 32;

/// The weighted distance of a code of this many units fits in 16 bits.
const MOST_UNITS: usize = u16::MAX as usize / (UNIT * 8 * 15);

/// One unit of a query that has four bits for each of a code's. Plane `j` holds the bits of weight `2^j`.
pub type Planes = [[u8; UNIT]; 4];

/// An instruction set. Only those that the processor has can be made.
#[derive(Clone, Copy, Debug)]
pub struct Level(Set);

#[derive(Clone, Copy, Debug)]
enum Set {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Level {
    /// The narrowest first.
    fn available() -> impl Iterator<Item = Self> {
        let sets = [
            (Set::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (Set::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (Set::Avx512, is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vpopcntdq")),
        ];
        sets.into_iter().filter(|(_, is_there)| *is_there).map(|(set, _)| Self(set))
    }

    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self(Set::Portable))
    }

    /// For the code at each of `starts`: its Hamming distances from the planes, weighted and added up.
    /// Meanwhile it asks for about as much of `ahead` as it reads.
    pub fn hamming(
        self,
        query: &[Planes],
        bytes: &[u8],
        starts: &[u16],
        sums: &mut [u32],
        ahead: &mut Ahead,
    ) {
        assert!(query.len() <= MOST_UNITS, "a code is too long");
        match self.0 {
            Set::Portable => each_code(
                (query, bytes, starts, sums, ahead),
                portable_hamming,
                |low, high| low | high << 16,
                |sums| sums,
            ),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the processor has this level.
            Set::Avx2 => unsafe { x86::hamming_avx2(query, bytes, starts, sums, ahead) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the processor has this level.
            Set::Avx512 => unsafe { x86::hamming_avx512(query, bytes, starts, sums, ahead) },
        }
    }

    /// The squared distance from `point` to `scale` times some signed bytes. Both are whole units long.
    #[inline]
    pub fn squared_distance(self, point: &[f32], steps: &[u8], scale: f32) -> f32 {
        match self.0 {
            Set::Portable => squared_distance(point, steps, scale),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the processor has this level.
            Set::Avx2 => unsafe { x86::squared_distance_avx2(point, steps, scale) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the processor has this level.
            Set::Avx512 => unsafe { x86::squared_distance_avx512(point, steps, scale) },
        }
    }
}

/// Adding up a register's lanes is slow, so four codes share one, at 16 bits of each lane apiece.
#[inline(always)]
fn each_code<Lanes>(
    (query, bytes, starts, sums, ahead): (&[Planes], &[u8], &[u16], &mut [u32], &mut Ahead),
    in_lanes: impl Fn(&[Planes], &[[u8; UNIT]]) -> Lanes,
    join: impl Fn(Lanes, Lanes) -> Lanes,
    add_up: impl Fn(Lanes) -> u64,
) {
    let one = |query: &[Planes], start: u16| {
        let code = bytes.get(usize::from(start)..usize::from(start) + query.len() * UNIT);
        in_lanes(query, code.unwrap_or_default().as_chunks().0)
    };
    let (fours, rest) = starts.as_chunks::<4>();
    let Some((sums, last_sums)) = sums.split_at_mut_checked(fours.len() * 4) else { return };
    let fours = fours.iter().zip(sums.as_chunks_mut::<4>().0);
    let apart = |all: u64| [0, 16, 32, 48].map(|shift| u32::from((all >> shift) as u16));
    match *query {
        // The query then stays in registers.
        [only] => {
            for (&[a, b, c, d], sums) in fours {
                ahead.step();
                let one = |start| one(&[only], start);
                *sums = apart(add_up(join(one(a), join(one(b), join(one(c), one(d))))));
            }
        }
        _ => {
            for (&[a, b, c, d], sums) in fours {
                let mut one = |start| {
                    (0..(query.len() * UNIT).div_ceil(STRETCH)).for_each(|_| ahead.step());
                    one(query, start)
                };
                *sums = apart(add_up(join(one(a), join(one(b), join(one(c), one(d))))));
            }
        }
    }
    for (start, sum) in rest.iter().zip(last_sums) {
        *sum = add_up(one(query, *start)) as u32;
    }
}

fn portable_hamming(query: &[Planes], code: &[[u8; UNIT]]) -> u64 {
    let mut sum = 0;
    for (planes, unit) in query.iter().zip(code) {
        for (weight, plane) in planes.iter().enumerate() {
            for (left, right) in plane.as_chunks().0.iter().zip(unit.as_chunks().0) {
                sum += (u64::from_ne_bytes(*left) ^ u64::from_ne_bytes(*right)).count_ones() << weight;
            }
        }
    }
    sum.into()
}

/// Independent lanes, which the compiler maps to the registers of whichever function this is inlined in.
#[inline(always)]
fn squared_distance(point: &[f32], steps: &[u8], scale: f32) -> f32 {
    let mut lanes = [0.0; UNIT];
    for (values, steps) in point.as_chunks::<UNIT>().0.iter().zip(steps.as_chunks::<UNIT>().0) {
        for ((lane, value), step) in lanes.iter_mut().zip(values).zip(steps) {
            let difference = value - scale * f32::from(*step as i8);
            *lane += difference * difference;
        }
    }
    lanes.iter().sum()
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Ahead, Planes, UNIT, each_code, squared_distance};

    #[target_feature(enable = "avx2")]
    fn load(bytes: &[u8; UNIT]) -> __m256i {
        // SAFETY: the bytes fill the register, and need no alignment.
        unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
    }

    /// Looks up the bits of each half byte in a table. A byte's weighted counts come to at most 120.
    #[target_feature(enable = "avx2")]
    pub fn hamming_avx2(query: &[Planes], bytes: &[u8], starts: &[u16], sums: &mut [u32], ahead: &mut Ahead) {
        let table =
            |weight: u32| load(&std::array::from_fn(|half| ((half % 16).count_ones() << weight) as u8));
        let (tables, low, zero) = ([0, 1, 2, 3].map(table), _mm256_set1_epi8(15), _mm256_setzero_si256());
        let in_lanes = |query: &[Planes], code: &[[u8; UNIT]]| {
            let mut total = zero;
            for (planes, unit) in query.iter().zip(code) {
                let (unit, mut counts) = (load(unit), zero);
                for (plane, table) in planes.iter().zip(tables) {
                    let bits = _mm256_xor_si256(unit, load(plane));
                    for half in [bits, _mm256_srli_epi16(bits, 4)] {
                        counts =
                            _mm256_add_epi8(counts, _mm256_shuffle_epi8(table, _mm256_and_si256(half, low)));
                    }
                }
                total = _mm256_add_epi64(total, _mm256_sad_epu8(counts, zero));
            }
            total
        };
        let join = |low, high| _mm256_or_si256(low, _mm256_slli_epi64(high, 16));
        each_code((query, bytes, starts, sums, ahead), in_lanes, join, |total| {
            let pair = _mm_add_epi64(_mm256_castsi256_si128(total), _mm256_extracti128_si256(total, 1));
            _mm_cvtsi128_si64(_mm_add_epi64(pair, _mm_unpackhi_epi64(pair, pair))) as u64
        });
    }

    /// A register holds two planes.
    #[target_feature(enable = "avx512f,avx512vpopcntdq")]
    pub fn hamming_avx512(
        query: &[Planes],
        bytes: &[u8],
        starts: &[u16],
        sums: &mut [u32],
        ahead: &mut Ahead,
    ) {
        let weights = _mm512_setr_epi64(0, 0, 0, 0, 1, 1, 1, 1);
        let in_lanes = |query: &[Planes], code: &[[u8; UNIT]]| {
            let mut total = _mm512_setzero_si512();
            for (planes, unit) in query.iter().zip(code) {
                // SAFETY: the four planes fill two registers, and need no alignment.
                let [light, heavy] = unsafe { planes.as_ptr().cast::<[__m512i; 2]>().read_unaligned() };
                let unit = _mm512_broadcast_i64x4(load(unit));
                let light = _mm512_popcnt_epi64(_mm512_xor_si512(unit, light));
                let heavy = _mm512_popcnt_epi64(_mm512_xor_si512(unit, heavy));
                total = _mm512_add_epi64(total, _mm512_add_epi64(light, _mm512_slli_epi64(heavy, 2)));
            }
            total
        };
        let join = |low, high| _mm512_or_si512(low, _mm512_slli_epi64(high, 16));
        each_code((query, bytes, starts, sums, ahead), in_lanes, join, |total| {
            _mm512_reduce_add_epi64(_mm512_sllv_epi64(total, weights)) as u64
        });
    }

    #[target_feature(enable = "avx2")]
    pub fn squared_distance_avx2(point: &[f32], steps: &[u8], scale: f32) -> f32 {
        squared_distance(point, steps, scale)
    }

    #[target_feature(enable = "avx512f")]
    pub fn squared_distance_avx512(point: &[f32], steps: &[u8], scale: f32) -> f32 {
        squared_distance(point, steps, scale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::Random;

    #[test]
    fn every_level_counts_the_bits_that_differ() {
        let mut random = Random::new(1);
        for units in 1..=16 {
            let query: Vec<Planes> =
                (0..units).map(|_| [[0; UNIT]; 4].map(|p| p.map(|_| random.next() as u8))).collect();
            let bytes: Vec<u8> = (0..2000).map(|_| random.next() as u8).collect();
            let starts: Vec<u16> =
                (0..40 + units).map(|_| random.below(2001 - units * UNIT) as u16).collect();
            let bit_by_bit = |start: &u16| {
                let code = bytes.iter().skip(usize::from(*start));
                let plane =
                    |j: usize| query.iter().flat_map(move |planes| planes.iter().skip(j).take(1).flatten());
                (0..4)
                    .map(|j| plane(j).zip(code.clone()).map(|(a, b)| (a ^ b).count_ones() << j).sum::<u32>())
                    .sum()
            };
            for level in Level::available() {
                let mut sums = vec![0; starts.len()];
                let mut ahead = Ahead::new(bytes.as_ptr(), u32::MAX);
                level.hamming(&query, &bytes, &starts, &mut sums, &mut ahead);
                assert_eq!(sums, starts.iter().map(bit_by_bit).collect::<Vec<u32>>(), "{level:?}");
                // Every bit of every plane differs.
                level.hamming(&vec![[[255; UNIT]; 4]; units], &[0; 512], &[0; 5], &mut sums, &mut ahead);
                assert_eq!(sums.first_chunk(), Some(&[15 * 256 * units as u32; 5]), "{level:?}");
            }
        }
    }

    #[test]
    fn every_level_gives_the_same_distance() {
        let mut random = Random::new(2);
        for length in [256, 768, 4096] {
            let point: Vec<f32> = (0..length).map(|_| random.below(2000) as f32 / 1000.0 - 1.0).collect();
            let steps: Vec<u8> = (0..length).map(|_| random.next() as u8).collect();
            let plain: f32 =
                point.iter().zip(&steps).map(|(x, step)| (x - 0.01 * f32::from(*step as i8)).powi(2)).sum();
            let portable = Level(Set::Portable).squared_distance(&point, &steps, 0.01);
            assert!((portable / plain - 1.0).abs() < 1e-4);
            for level in Level::available() {
                assert_eq!(level.squared_distance(&point, &steps, 0.01), portable, "{level:?}");
            }
        }
    }
}
