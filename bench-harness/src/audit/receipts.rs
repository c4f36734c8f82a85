//! Compares the position that each client was told with the one in the ledger.

use arma_client::Position;

/// By sequence number. The word 0 stands for no position.
#[derive(Default)]
pub(crate) struct Positions {
    told: Vec<Option<u64>>,
    read: Vec<u64>,
}

impl Positions {
    pub(crate) fn note_told(&mut self, sequence: u64, position: Option<Position>) {
        *entry(&mut self.told, sequence) = Some(position.map_or(0, word_of));
    }

    pub(crate) fn note_read(&mut self, sequence: u64, position: Position) {
        *entry(&mut self.read, sequence) = word_of(position);
    }

    /// The clients have the sequence numbers in turn.
    pub(crate) fn receipts_of_each(&self, clients: usize) -> Vec<u64> {
        let of = |client| self.told.iter().skip(client).step_by(clients).flatten().count() as u64;
        (0..clients).map(of).collect()
    }

    /// How many receipts there were, and how many of them the ledger does not bear out.
    pub(crate) fn judge(&self) -> (u64, u64) {
        let read = self.read.iter().chain(std::iter::repeat(&0));
        let pairs = self.told.iter().zip(read).filter_map(|(told, read)| Some(((*told)?, *read)));
        let wrong = pairs.clone().filter(|(told, read)| told != read || *told == 0);
        (pairs.count() as u64, wrong.count() as u64)
    }
}

/// Blocks count from 1, and no run makes 2³² of them.
fn word_of(position: Position) -> u64 {
    position.block.0 << 32 | u64::from(position.index)
}

fn entry<T: Default + Clone>(list: &mut Vec<T>, sequence: u64) -> &mut T {
    list.resize(list.len().max(sequence as usize + 1), T::default());
    &mut list[sequence as usize]
}

#[cfg(test)]
mod tests {
    use arma_wire::BlockNumber;

    use super::*;

    #[test]
    fn a_receipt_is_wrong_unless_the_ledger_has_the_transaction_just_there() {
        let at = |block, index| Position { block: BlockNumber(block), index };
        let mut positions = Positions::default();
        (0..5).for_each(|sequence| positions.note_read(sequence, at(7, sequence as u32)));
        positions.note_told(0, Some(at(7, 0)));
        assert_eq!(positions.judge(), (1, 0));

        let told = [(1, Some(at(7, 2))), (2, Some(at(8, 2))), (3, None), (9, Some(at(7, 9)))];
        told.into_iter().for_each(|(sequence, position)| positions.note_told(sequence, position));
        assert_eq!(positions.judge(), (5, 4));
        assert_eq!(positions.receipts_of_each(3), [3, 1, 1]);
    }
}
