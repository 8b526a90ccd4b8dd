//! One reader's answers by integer id, at two bits each, so that they stay in the processor's cache through a scan.

use std::cell::RefCell;

use super::memory;

const IDS_PER_WORD: i64 = 32;
const KNOWN: u64 = 2;

/// Each answer pays for this many words, so that scattered ids and short reads take little memory.
const WORDS_PER_ANSWER: u64 = 4;

#[derive(Default)]
pub struct AnswerBitmap(RefCell<Window>);

#[derive(Default)]
struct Window {
    /// The number of the first word, counting from id 0.
    first: i64,
    words: Vec<u64>,
    answers: u64,
    /// The last answer that fell outside the words.
    stray: Option<(i64, bool)>,
}

/// An id's word, and the shift of its bits.
#[inline(always)]
fn place(id: i64) -> (i64, i64) {
    (id >> IDS_PER_WORD.ilog2(), (id & (IDS_PER_WORD - 1)) * 2)
}

#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    first: i64,
    words: &'a [u64],
}

impl Lookup<'_> {
    /// Whether an id is known, and whether it is allowed.
    #[inline(always)]
    pub fn get(self, id: i64) -> (bool, bool) {
        let (word, shift) = place(id);
        let bits = self.words.get((word - self.first) as usize).map_or(0, |bits| bits >> shift);
        (bits & KNOWN != 0, bits & 1 == 1)
    }
}

impl AnswerBitmap {
    #[inline(always)]
    pub fn get(&self, id: i64) -> Option<bool> {
        let (window, (word, shift)) = (self.0.try_borrow().ok()?, place(id));
        match window.words.get((word - window.first) as usize) {
            Some(bits) => (bits >> shift & KNOWN != 0).then_some(bits >> shift & 1 == 1),
            None => window.stray.filter(|(stray, _)| *stray == id).map(|(_, allowed)| allowed),
        }
    }

    /// As [`Self::get`], for many ids in a row, though it may miss one. Nothing can be put while it lasts.
    #[inline(always)]
    pub fn with_lookup<R>(&self, read: impl FnOnce(Lookup<'_>) -> R) -> R {
        let window = self.0.borrow();
        read(Lookup { first: window.first, words: &window.words })
    }

    pub fn put(&self, id: i64, allowed: bool) {
        let (window, (word, shift)) = (&mut *self.0.borrow_mut(), place(id));
        window.answers += 1;
        window.reach(word);
        match window.words.get_mut((word - window.first) as usize) {
            Some(bits) => *bits = *bits & !(1 << shift) | (KNOWN | u64::from(allowed)) << shift,
            None => window.stray = Some((id, allowed)),
        }
    }

    pub fn forget(&self, id: i64) {
        let (window, (word, shift)) = (&mut *self.0.borrow_mut(), place(id));
        window.stray.take_if(|(stray, _)| *stray == id);
        if let Some(bits) = window.words.get_mut((word - window.first) as usize) {
            *bits &= !((KNOWN | 1) << shift);
        }
    }

    /// How many answers it has been given.
    pub fn count(&self) -> usize {
        self.0.borrow().answers as usize
    }
}

impl Window {
    /// Grows to hold `word`, with room to spare on that side, if the answers so far have paid for it.
    fn reach(&mut self, word: i64) {
        if self.words.is_empty() {
            self.first = word;
        }
        let (first, length) = (self.first, self.words.len() as i64);
        let (start, end) = match word - first {
            ..0 => (word - length / 2, first + length),
            offset if offset >= length => (first, word + 1 + length / 2),
            _ => return,
        };
        let wanted = end.abs_diff(start);
        if wanted <= self.answers * WORDS_PER_ANSWER && memory::has_room(wanted as usize * size_of::<u64>()) {
            let mut words = vec![0; wanted as usize];
            words
                .iter_mut()
                .skip(first.abs_diff(start) as usize)
                .zip(&self.words)
                .for_each(|(new, old)| *new = *old);
            (self.first, self.words) = (start, words);
        }
    }
}
