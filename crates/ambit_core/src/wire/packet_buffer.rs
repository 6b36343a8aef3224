//! Many packets in one allocation.

/// A buffer keeps this much memory, and four times the most that it has lately held.
const KEPT_BYTES: usize = 2 << 10;
/// "Lately" is so many uses. A server's buffer is full only in a round's frames.
const USES_REMEMBERED: u8 = 32;

/// Byte strings in order, each with a label. It allocates nothing for each.
pub struct PacketBuffer<L> {
    bytes: Vec<u8>,
    /// Each runs from its start to the next one's.
    starts: Vec<(L, usize)>,
    /// The uses since it last gave up memory, and the most bytes in any of them.
    uses: u8,
    peak: usize,
}

impl<L> Default for PacketBuffer<L> {
    fn default() -> Self {
        Self { bytes: Vec::new(), starts: Vec::new(), uses: 0, peak: 0 }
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
        self.uses += 1;
        self.peak = self.peak.max(self.bytes.len());
        self.bytes.clear();
        self.starts.clear();
        if self.uses == USES_REMEMBERED {
            let kept = KEPT_BYTES + 4 * self.peak;
            self.bytes.shrink_to(kept);
            self.starts.shrink_to(kept / size_of::<(L, usize)>());
            (self.uses, self.peak) = (0, 0);
        }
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
        assert!(capacity_after(10, 2 * USES_REMEMBERED) < 2 * KEPT_BYTES);
    }
}
