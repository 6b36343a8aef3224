//! The wire form of commits. A server writes one for each viewer, so it is short and needs no copy of the writes.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    Malformed, Reader,
    actions::{Commit, Introduced},
    messages::WireMessage,
    put_signed, put_varint,
    state::{put_kind, read_kind},
    varint_bytes, zigzag,
};
use crate::{
    Key, Kind, NetId, Version, Write,
    codec::{self, CodecError},
};

const HAS_OUTCOME: u8 = 1;
const IS_REJECTED: u8 = 2;
const SETTLES: u8 = 4;
const HAS_SPAWNS: u8 = 8;
const IS_AS_COMPLETED: u8 = 16;

/// In place of a write's head: another commit follows.
const NEXT_COMMIT: u64 = 0;
/// In the head of a write that has the kind and the length of the one before, below its step in ids.
const REPEATS: u64 = 1;
/// In the head of any other write, below its length.
const IS_IN_FULL: u64 = 2;
const NAMES_KIND: u64 = 4;

/// What the first write's key is given as a difference from.
const FIRST_KEY: Key = (NetId(0), Kind(Kind::EXISTS.0 + 1));

/// Commits that follow each other in one message, and so share its framing.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct CommitRun(pub Vec<Commit>);

/// Writes one commit after another into the same buffer.
pub struct CommitEncoder {
    version: Version,
    /// All that follows the version.
    body: Vec<u8>,
    last_key: Key,
    /// One more than the length of the last value, or zero for a removal.
    last_length: u64,
}

impl Default for CommitEncoder {
    /// It holds a commit that says nothing.
    fn default() -> Self {
        Self { version: Version(0), body: vec![0], last_key: FIRST_KEY, last_length: 0 }
    }
}

impl CommitEncoder {
    /// The most that a commit takes in a message, beyond its [`body`](Self::body).
    pub const MAX_HEADER_BYTES: usize = 11;

    /// Starts again with all that `commit` has, and with these spawns too.
    pub fn start(&mut self, commit: &Commit, spawned: &[Introduced]) {
        let rejection = commit.outcome.as_ref().and_then(|(_, result)| result.as_ref().err());
        let spawns = commit.spawned.len() + spawned.len();
        let flags = (HAS_OUTCOME * u8::from(commit.outcome.is_some()))
            | (IS_REJECTED * u8::from(rejection.is_some()))
            | (SETTLES * u8::from(commit.settles.is_some()))
            | (HAS_SPAWNS * u8::from(spawns > 0))
            | (IS_AS_COMPLETED * u8::from(commit.is_as_completed));
        let out = &mut self.body;
        out.clear();
        out.push(flags);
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
        self.version = commit.version;
        self.last_key = FIRST_KEY;
        self.last_length = 0;
        for (nth, write) in commit.writes.iter().enumerate() {
            self.put(write.key, write.value.as_deref(), commit.coded.contains(&nth));
        }
    }

    /// Adds a write, with its value as it is.
    pub fn add(&mut self, write: &Write) {
        self.put(write.key, write.value.as_deref(), false);
    }

    #[inline]
    pub(crate) fn put(&mut self, key: Key, value: Option<&[u8]>, is_coded: bool) {
        let ((id, kind), (last_id, last_kind)) = (key, std::mem::replace(&mut self.last_key, key));
        let length = value.map_or(0, |bytes| bytes.len() as u64 + 1);
        let is_as_long = std::mem::replace(&mut self.last_length, length) == length;
        let (step, names_kind) =
            (id.0.wrapping_sub(last_id.0) as i64, kind != last_kind || is_coded);
        if is_as_long && !names_kind && step >= 0 {
            put_varint(&mut self.body, (step as u64) << 1 | REPEATS);
        } else {
            put_varint(
                &mut self.body,
                length << 3 | (NAMES_KIND * u64::from(names_kind)) | IS_IN_FULL,
            );
            put_signed(&mut self.body, step);
            if names_kind {
                put_kind(&mut self.body, kind, is_coded);
            }
        }
        self.body.extend_from_slice(value.unwrap_or_default());
    }

    /// The commit's version.
    #[inline]
    pub fn version(&self) -> Version {
        self.version
    }

    /// The commit so far, but for its header.
    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// What goes before the body: at the start of a message, or after a commit of the `previous` version in the same message.
    #[inline]
    pub fn header(&self, previous: Option<Version>) -> SmallVec<[u8; 16]> {
        let mut header = SmallVec::new();
        header.push(if previous.is_some() { NEXT_COMMIT as u8 } else { CommitRun::TAG });
        let step = self.version.0.wrapping_sub(previous.unwrap_or_default().0) as i64;
        varint_bytes(zigzag(step), |byte| header.push(byte));
        header
    }
}

impl WireMessage for CommitRun {
    const TAG: u8 = 3;

    fn encode(&self) -> Vec<u8> {
        let (mut encoder, mut previous, mut out) = (CommitEncoder::default(), None, Vec::new());
        for commit in &self.0 {
            encoder.start(commit, &[]);
            out.extend(encoder.header(previous.replace(commit.version)));
            out.extend(encoder.body());
        }
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        read_run(&mut Reader::new(bytes)).map_err(|cause| CodecError(cause.to_string()))
    }
}

fn read_run(reader: &mut Reader) -> Result<CommitRun, Malformed> {
    if reader.take(1)? != [CommitRun::TAG] {
        return Err(Malformed("a message is of another type"));
    }
    let (mut commits, mut version, mut has_more) = (Vec::new(), Version(0), true);
    while has_more {
        version.0 = version.0.wrapping_add_signed(reader.signed()?);
        let mut commit = read_header(reader, version)?;
        has_more = read_writes(reader, &mut commit)?;
        commits.push(commit);
    }
    Ok(CommitRun(commits))
}

fn read_header(reader: &mut Reader, version: Version) -> Result<Commit, Malformed> {
    let flags = reader.take(1)?[0];
    let is_as_completed = flags & IS_AS_COMPLETED != 0;
    let mut commit = Commit { version, is_as_completed, ..Commit::default() };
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
    Ok(commit)
}

/// Returns whether another commit follows.
fn read_writes(reader: &mut Reader, commit: &mut Commit) -> Result<bool, Malformed> {
    let ((mut id, mut kind), mut length) = (FIRST_KEY, None);
    while !reader.is_empty() {
        let head = reader.varint()?;
        if head == NEXT_COMMIT {
            return Ok(true);
        }
        if head & REPEATS != 0 {
            id = NetId(id.0.wrapping_add(head >> 1));
        } else {
            id = NetId(id.0.wrapping_add_signed(reader.signed()?));
            length = usize::try_from(head >> 3).unwrap_or(usize::MAX).checked_sub(1);
            if head & NAMES_KIND != 0 {
                let is_coded;
                (kind, is_coded) = read_kind(reader)?;
                commit.coded.extend(is_coded.then_some(commit.writes.len()));
            }
        }
        let value = length.map(|length| reader.take(length).map(Vec::from)).transpose()?;
        commit.writes.push(Write { key: (id, kind), value });
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{rejection::Rejection, wire::seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn commits_are_read_back(
            is_as_completed: bool,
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
                is_as_completed,
            };
            let alike = |id| Write { key: (NetId(id), Kind(7)), value: Some(vec![1, 2]) };
            let repeating = Commit { writes: [3, 90, 90, 4, u64::MAX].map(alike).into(), ..Commit::default() };
            let run = CommitRun(vec![commit.clone(), Commit::default(), repeating, commit]);
            prop_assert_eq!(CommitRun::decode(&run.encode()).ok(), Some(run));
        }
    }
}
