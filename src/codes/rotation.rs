//! A fixed rotation that looks random, and spreads any vector evenly over its coordinates. Indexes depend on it.

/// SplitMix64.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() % bound as u64) as usize
    }
}

/// The length is a multiple of 64.
pub fn rotate(values: &mut [f32]) {
    let (mut random, length) = (Random::new(0), values.len());
    // The transform needs a power of two, so it takes turns at the two ends.
    let window = 1 << length.ilog2();
    for start in [0, length - window, 0, length - window] {
        for chunk in values.as_chunks_mut::<32>().0 {
            let signs = random.next() as u32;
            for (bit, value) in chunk.iter_mut().enumerate() {
                *value = f32::from_bits(value.to_bits() ^ (signs >> bit) << 31);
            }
        }
        hadamard(values.get_mut(start..start + window).unwrap_or_default());
        if window < length {
            butterfly(values);
            values.iter_mut().for_each(|value| *value *= std::f32::consts::FRAC_1_SQRT_2);
        }
    }
}

/// Replaces the two halves with their sum and their difference.
#[inline(always)]
fn butterfly(values: &mut [f32]) {
    let (left, right) = values.split_at_mut(values.len() / 2);
    for (left, right) in left.iter_mut().zip(right) {
        (*left, *right) = (*left + *right, *left - *right);
    }
}

fn hadamard(values: &mut [f32]) {
    let scale = (values.len() as f32).sqrt().recip();
    // Short strides are quick only where the compiler knows their lengths.
    for chunk in values.as_chunks_mut::<16>().0 {
        chunk.iter_mut().for_each(|value| *value *= scale);
        chunk.as_chunks_mut::<2>().0.iter_mut().for_each(|part| butterfly(part));
        chunk.as_chunks_mut::<4>().0.iter_mut().for_each(|part| butterfly(part));
        chunk.as_chunks_mut::<8>().0.iter_mut().for_each(|part| butterfly(part));
        butterfly(chunk);
    }
    for power in 5..=values.len().ilog2() {
        values.chunks_exact_mut(1 << power).for_each(butterfly);
    }
}

#[test]
fn a_rotation_keeps_angles_and_spreads_each_axis() {
    for length in [256, 768, 1536, 3840, 4096] {
        let rotated = |axis: usize| {
            let mut values: Vec<f32> = (0..length).map(|position| f32::from(position == axis)).collect();
            rotate(&mut values);
            values
        };
        let axes = [0, length / 2, length - 1].map(rotated);
        for (i, left) in axes.iter().enumerate() {
            // A normal distribution has 0.8.
            let spread = left.iter().map(|value| value.abs()).sum::<f32>() / (length as f32).sqrt();
            assert!(spread > 0.75, "{length}: {spread}");
            for (j, right) in axes.iter().enumerate() {
                let product: f32 = left.iter().zip(right).map(|(x, y)| x * y).sum();
                assert!((product - f32::from(i == j)).abs() < 1e-4);
            }
        }
    }
}
