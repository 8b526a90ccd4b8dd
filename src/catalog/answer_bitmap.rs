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

impl AnswerBitmap {
    #[inline(always)]
    pub fn get(&self, id: i64) -> Option<bool> {
        let (window, (word, shift)) = (self.0.try_borrow().ok()?, place(id));
        match window.words.get((word - window.first) as usize) {
            Some(bits) => (bits >> shift & KNOWN != 0).then_some(bits >> shift & 1 == 1),
            None => window.stray.filter(|(stray, _)| *stray == id).map(|(_, allowed)| allowed),
        }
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
