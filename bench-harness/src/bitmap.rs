//! A set of sequence numbers, a bit for each.

#[derive(Clone, Debug, Default)]
pub(crate) struct Bitmap {
    words: Vec<u64>,
    count: u64,
    /// How many words at the start are known to be full.
    full_words: usize,
}

impl Bitmap {
    /// Says whether the number is new.
    #[inline]
    pub(crate) fn insert(&mut self, number: u64) -> bool {
        let (word, bit) = ((number / 64) as usize, 1 << (number % 64));
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        let is_new = self.words[word] & bit == 0;
        self.words[word] |= bit;
        self.count += u64::from(is_new);
        is_new
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    /// The lowest number that is not in the set.
    pub(crate) fn first_gap(&mut self) -> u64 {
        self.full_words +=
            self.words[self.full_words..].iter().take_while(|word| **word == u64::MAX).count();
        let next = self.words.get(self.full_words).map_or(0, |word| word.trailing_ones());
        64 * self.full_words as u64 + u64::from(next)
    }

    /// The numbers below `end` that are not in the set.
    pub(crate) fn gaps_below(&mut self, end: u64) -> impl Iterator<Item = u64> {
        let (start, words) = (self.first_gap(), &self.words);
        let word_of = |number: u64| words.get((number / 64) as usize).copied().unwrap_or(0);
        (start..end).filter(move |number| word_of(*number) >> (number % 64) & 1 == 0)
    }

    /// The numbers that are here and not in `other`, rising.
    pub(crate) fn without(&self, other: &Self) -> impl Iterator<Item = u64> {
        let others = other.words.iter().chain(std::iter::repeat(&0));
        let words = (0u64..).zip(self.words.iter().zip(others).map(|(own, other)| own & !other));
        words.filter(|(_, word)| *word != 0).flat_map(|(at, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| 64 * at + bit)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_and_differences_are_found_across_words() {
        let (mut all, mut most) = (Bitmap::default(), Bitmap::default());
        (0..200).for_each(|number| assert!(all.insert(number)));
        (0..192).filter(|number| *number != 130).for_each(|number| assert!(most.insert(number)));
        assert!(!all.insert(7));
        assert_eq!((all.count(), all.first_gap(), most.first_gap()), (200, 200, 130));
        assert!(all.without(&most).eq([130].into_iter().chain(192..200)));
        assert!(most.gaps_below(194).eq([130, 192, 193]));
        assert_eq!(most.without(&all).count(), 0);
    }
}
