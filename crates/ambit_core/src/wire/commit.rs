//! The wire form of a commit. A server writes one for each viewer, so it is short and needs no copy of the writes.

use super::{
    Malformed, Reader,
    actions::{Commit, Introduced},
    messages::WireMessage,
    put_signed, put_varint,
    state::{put_kind, read_kind},
};
use crate::{
    Key, Kind, NetId, Version, Write,
    codec::{self, CodecError},
};

const HAS_OUTCOME: u8 = 1;
const IS_REJECTED: u8 = 2;
const SETTLES: u8 = 4;
const HAS_SPAWNS: u8 = 8;
/// In the head of a write, below its length.
const NAMES_KIND: u64 = 1;

/// What the first write's key is given as a difference from.
const FIRST_KEY: Key = (NetId(0), Kind(Kind::EXISTS.0 + 1));

/// Writes one commit after another into the same buffer.
pub struct CommitEncoder {
    bytes: Vec<u8>,
    last_key: Key,
}

impl Default for CommitEncoder {
    fn default() -> Self {
        Self { bytes: Vec::new(), last_key: FIRST_KEY }
    }
}

impl CommitEncoder {
    /// Starts again with all that `commit` has, and with these spawns too.
    pub fn start(&mut self, commit: &Commit, spawned: &[Introduced]) {
        let rejection = commit.outcome.as_ref().and_then(|(_, result)| result.as_ref().err());
        let spawns = commit.spawned.len() + spawned.len();
        let flags = (HAS_OUTCOME * u8::from(commit.outcome.is_some()))
            | (IS_REJECTED * u8::from(rejection.is_some()))
            | (SETTLES * u8::from(commit.settles.is_some()))
            | (HAS_SPAWNS * u8::from(spawns > 0));
        let out = &mut self.bytes;
        out.clear();
        out.extend([Commit::TAG, flags]);
        put_varint(out, commit.version.0);
        if let Some((number, _)) = commit.outcome {
            put_varint(out, number);
        }
        if let Some(rejection) = rejection {
            let bytes = codec::encode(rejection).expect("a rejection holds only strings");
            put_varint(out, bytes.len() as u64);
            out.extend(bytes);
        }
        if let Some(order) = commit.settles {
            put_varint(out, order);
        }
        if spawns > 0 {
            put_varint(out, spawns as u64);
        }
        for new in commit.spawned.iter().chain(spawned) {
            for number in [new.id.0, new.alias.into(), new.after_packet] {
                put_varint(out, number);
            }
        }
        self.last_key = FIRST_KEY;
        for (nth, write) in commit.writes.iter().enumerate() {
            self.add(write.key, write.value.as_deref(), commit.coded.contains(&nth));
        }
    }

    #[inline]
    pub(crate) fn add(&mut self, key: Key, value: Option<&[u8]>, is_coded: bool) {
        let ((id, kind), (last_id, last_kind)) = (key, std::mem::replace(&mut self.last_key, key));
        let length = value.map_or(0, |bytes| bytes.len() as u64 + 1);
        let names_kind = kind != last_kind || is_coded;
        put_signed(&mut self.bytes, id.0.wrapping_sub(last_id.0) as i64);
        put_varint(&mut self.bytes, length << 1 | (NAMES_KIND * u64::from(names_kind)));
        if names_kind {
            put_kind(&mut self.bytes, kind, is_coded);
        }
        self.bytes.extend_from_slice(value.unwrap_or_default());
    }

    /// The message so far.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl WireMessage for Commit {
    const TAG: u8 = 3;

    fn encode(&self) -> Vec<u8> {
        let mut encoder = CommitEncoder::default();
        encoder.start(self, &[]);
        encoder.bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        read(&mut Reader::new(bytes)).map_err(|cause| CodecError(cause.to_string()))
    }
}

fn read(reader: &mut Reader) -> Result<Commit, Malformed> {
    let &[Commit::TAG, flags] = reader.take(2)? else {
        return Err(Malformed("a message is of another type"));
    };
    let mut commit = Commit { version: Version(reader.varint()?), ..Commit::default() };
    if flags & HAS_OUTCOME != 0 {
        let (number, mut result) = (reader.varint()?, Ok(()));
        if flags & IS_REJECTED != 0 {
            let length = reader.narrow()?;
            result = Err(codec::decode(reader.take(length)?)
                .map_err(|_| Malformed("a rejection cannot be read"))?);
        }
        commit.outcome = Some((number, result));
    }
    if flags & SETTLES != 0 {
        commit.settles = Some(reader.varint()?);
    }
    for _ in 0..if flags & HAS_SPAWNS != 0 { reader.varint()? } else { 0 } {
        let (id, alias, after_packet) =
            (NetId(reader.varint()?), reader.narrow()?, reader.varint()?);
        commit.spawned.push(Introduced { id, alias, after_packet });
    }
    let (mut id, mut kind) = FIRST_KEY;
    while !reader.is_empty() {
        id = NetId(id.0.wrapping_add_signed(reader.signed()?));
        let head = reader.varint()?;
        if head & NAMES_KIND != 0 {
            let is_coded;
            (kind, is_coded) = read_kind(reader)?;
            commit.coded.extend(is_coded.then_some(commit.writes.len()));
        }
        let length = usize::try_from(head >> 1).unwrap_or(usize::MAX).checked_sub(1);
        let value = length.map(|length| reader.take(length).map(Vec::from)).transpose()?;
        commit.writes.push(Write { key: (id, kind), value });
    }
    Ok(commit)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{rejection::Rejection, wire::seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_commit_is_read_back(
            version: u64,
            outcome: Option<(u64, Option<String>)>,
            settles: Option<u64>,
            spawned: Vec<(u64, u32, u64)>,
            writes in prop::collection::vec((any::<u64>(), 0..9_u16, any::<Option<Vec<u8>>>()), 0..6),
        ) {
            let commit = Commit {
                version: Version(version),
                outcome: outcome.map(|(number, cause)| (number, cause.map(Rejection::Misuse).map_or(Ok(()), Err))),
                coded: Vec::from_iter((0..writes.len()).step_by(3)),
                writes: Vec::from_iter(writes.into_iter().map(|(id, kind, value)| Write { key: (NetId(id), Kind(kind)), value })),
                spawned: Vec::from_iter(
                    spawned.into_iter().map(|(id, alias, after_packet)| Introduced { id: NetId(id), alias, after_packet }),
                ),
                settles,
            };
            prop_assert_eq!(Commit::decode(&commit.encode()).ok(), Some(commit));
        }
    }
}
