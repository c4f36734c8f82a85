//! Finds a block by its time. Times rise with the blocks, so halving the range will do.

use std::time::SystemTime;

use arma_wire::BlockNumber;

use super::ReadOptions;
use crate::{Client, Error};

impl Client {
    /// The first block whose time is `time` or later, or else the one after the newest. Blocks
    /// with no time count as earlier. It blocks while it reads a few dozen headers.
    ///
    /// `options` says from whom to read, and the block at which the search starts. If a ledger with a
    /// size limit may have dropped the block, this is one that a reader finds [gone](Error::Gone).
    pub fn first_block_since(
        &self,
        time: SystemTime,
        options: ReadOptions,
    ) -> Result<BlockNumber, Error> {
        let options = options.without_skipping().follow(false).headers_only(true);
        // Each block below `low` is earlier, and `high` is not.
        let (mut low, mut high) = (options.from.max(BlockNumber(1)), None::<BlockNumber>);
        let (mut step, mut gone_below) = (1u64, BlockNumber(0));
        // If the archive's guess is right, the blocks on its two sides show that.
        let mut guesses = self.guess_block_since(time).into_iter().flat_map(|it| [it.minus(1), it]);
        while high != Some(low) {
            let guess = guesses.find(|it| *it >= low && high.is_none_or(|high| *it < high));
            let probe = guess.unwrap_or(low.plus(high.map_or(step, |high| high.since(low) / 2)));
            step = step.saturating_mul(16);
            match self.reader(options.starting_at(probe))?.next().transpose() {
                Ok(Some(block)) if block.time() < Some(time) => low = probe.next(),
                Ok(_) => high = Some(probe),
                Err(Error::Gone { first, .. }) => {
                    low = high.map_or(first, |high| high.min(first));
                    gone_below = low;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(if low == gone_below { low.minus(1) } else { low })
    }

    #[cfg(not(feature = "archive"))]
    fn guess_block_since(&self, _: SystemTime) -> Option<BlockNumber> {
        None
    }
}
