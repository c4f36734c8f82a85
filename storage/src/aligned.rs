//! Memory for direct I/O.

use arma_wire::Buffer;

use crate::BLOCK_BYTES;

/// Bytes that start at a multiple of the block size. Their first content is arbitrary.
#[derive(Debug)]
pub struct Aligned {
    memory: Buffer,
    start: usize,
}

impl Aligned {
    pub(crate) fn new(len: usize) -> Self {
        let mut memory = Buffer::new(len + BLOCK_BYTES);
        let start = memory.as_ptr().align_offset(BLOCK_BYTES);
        memory.resize(start + len);
        Self { memory, start }
    }
}

impl AsMut<[u8]> for Aligned {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
