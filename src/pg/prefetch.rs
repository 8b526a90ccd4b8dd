//! Asking the processor to load memory before it is read.

/// A bit of [`Ahead`] stands for this many bytes.
pub const STRETCH: usize = 256;

const LINE: usize = 64;

/// Starts to load the cache line at an address. Any address will do.
#[inline(always)]
pub(super) fn line(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every such processor has the instruction, which reads nothing and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Stretches of memory that are still to be asked for.
///
/// A processor has few loads in flight, and some ignore the requests beyond those. So a page is asked for a little at a
/// time, between the steps of other work.
#[derive(Default)]
pub struct Ahead {
    start: *const u8,
    stretches: u32,
}

impl Ahead {
    pub(super) fn new(start: *const u8, stretches: u32) -> Self {
        Self { start, stretches }
    }

    /// Asks for the next stretch, if there is one.
    #[inline(always)]
    pub fn step(&mut self) {
        if self.stretches != 0 {
            let stretch = self.start.wrapping_add(self.stretches.trailing_zeros() as usize * STRETCH);
            (0..STRETCH / LINE).for_each(|number| line(stretch.wrapping_add(number * LINE)));
            self.stretches &= self.stretches - 1;
        }
    }

    /// Asks for the rest.
    #[inline(always)]
    pub fn finish(&mut self) {
        while self.stretches != 0 {
            self.step();
        }
    }
}
