//! What a state packet carries, as remembered until the packet is acknowledged or lost.

use crate::{NetId, Version};

#[derive(Clone, Copy)]
pub(super) enum Content {
    /// An alias, and the version of its snapshot.
    Values(u32, Version),
    Leave(NetId),
    /// A despawned entity that enters, so that a message can name it.
    Enter(NetId),
    /// A large packet's sequence number, and the index of one of its fragments.
    Fragment(u64, u32),
}

impl Content {
    pub fn alias(self) -> Option<u32> {
        if let Self::Values(alias, _) = self { Some(alias) } else { None }
    }
}
