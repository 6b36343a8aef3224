//! Many packets in one allocation.

/// A buffer that has been emptied keeps this much memory at most, unless it was well used.
const KEPT_BYTES: usize = 2 << 10;
/// For how many uses it stays large. A server's is well used only in a round's frames.
const KEPT_FOR_USES: u8 = 64;

/// Byte strings in order, each with a label. It allocates nothing for each.
pub struct PacketBuffer<L> {
    bytes: Vec<u8>,
    /// Each runs from its start to the next one's.
    starts: Vec<(L, usize)>,
    /// How many times running it has held little for its size.
    sparse_uses: u8,
}

impl<L> Default for PacketBuffer<L> {
    fn default() -> Self {
        Self { bytes: Vec::new(), starts: Vec::new(), sparse_uses: 0 }
    }
}

impl<L: Copy> PacketBuffer<L> {
    /// Adds a packet.
    pub fn push(&mut self, label: L, bytes: &[u8]) {
        self.start(label).extend_from_slice(bytes);
    }

    /// Adds an empty packet, and returns a buffer to which its bytes must only be appended.
    pub fn start(&mut self, label: L) -> &mut Vec<u8> {
        self.starts.push((label, self.bytes.len()));
        &mut self.bytes
    }

    /// A buffer to which more of the last one's bytes may be appended.
    pub(crate) fn last_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub(crate) fn last_len(&self) -> usize {
        self.starts.last().map_or(0, |(_, start)| self.bytes.len() - start)
    }

    /// How many packets it holds.
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// Whether it holds no packets.
    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    /// The memory that the packets take.
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.starts[..])
    }

    /// Each packet with its label, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (L, &[u8])> {
        let ends = self.starts.iter().skip(1).map(|(_, start)| *start).chain([self.bytes.len()]);
        self.starts.iter().zip(ends).map(|(&(label, start), end)| (label, &self.bytes[start..end]))
    }

    /// Removes every packet.
    pub fn clear(&mut self) {
        if self.is_empty() {
            return;
        }
        let is_sparse = self.bytes.capacity() > KEPT_BYTES + 64 * self.bytes.len();
        self.sparse_uses = if is_sparse { self.sparse_uses + 1 } else { 0 };
        if self.sparse_uses == KEPT_FOR_USES {
            *self = Self::default();
        }
        self.bytes.clear();
        self.starts.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_stays_large_between_rounds_and_shrinks_when_they_stop() {
        let mut buffer = PacketBuffer::default();
        let mut capacity_after = |length, uses| {
            for _ in 0..uses {
                buffer.push((), &vec![0; length]);
                buffer.clear();
            }
            buffer.bytes.capacity()
        };
        for _ in 0..20 {
            capacity_after(100_000, 1);
            assert!(capacity_after(10, 5) >= 100_000);
        }
        assert!(capacity_after(10, KEPT_FOR_USES) <= KEPT_BYTES);
    }
}
