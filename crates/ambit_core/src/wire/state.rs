//! State packets: a sequence number, a version, and one record for each entity.

use super::{Malformed, Reader, put_varint, unzigzag, zigzag};
use crate::{Kind, NetId, Version};

/// The first bytes of a state packet and of a fragment of one. No other message starts with them.
const TAG: u8 = 0xff;
const FRAGMENT_TAG: u8 = 0xfe;
/// The first bytes of a state packet and of a fragment of one.
pub const TAGS: [u8; 2] = [TAG, FRAGMENT_TAG];
/// The most replicas that one viewer can hold.
pub const MAX_ALIASES: u32 = 1 << 20;
/// The tag and three varints, none of which comes near its full width.
pub(crate) const MAX_HEADER_BYTES: usize = 21;

/// Below a packet's sequence number.
const COUNTS_COMMITS: u64 = 1;

const UPDATE: u64 = 0;
const ENTER: u64 = 1;
const LEAVE: u64 = 2;
/// Comes before a record that waits for a commit or despawns its entity.
const PREFIX: u64 = 3;
/// In a prefix, below the commit to wait for.
const DESPAWNS: u64 = 4;

/// In the head of a value, below its length.
const MORE: u64 = 1;
const NAMES_KIND: u64 = 2;
/// Below a kind that is named: the value is in [coded form](crate::delta).
const IS_CODED: u64 = 1;
/// The kind of a record's first value, unless it says otherwise: the first that a game registers.
const USUAL_KIND: u16 = Kind::EXISTS.0 + 1;
/// The head that stands for a record with no values, which would otherwise be a removal of a kind
/// that it does not name. A removal therefore always names its kind.
const NO_VALUES: u64 = 0;

/// What a record says of its entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    /// The alias now stands for this entity, which has these components and no others.
    Enter(NetId),
    /// These components changed since the last record that the viewer acknowledged.
    Update,
    /// The entity goes out of view.
    Leave,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub alias: u32,
    pub operation: Operation,
    /// How many commits the viewer must have applied first.
    pub after_commit: u64,
    /// Whether the entity was despawned, with these as its final values.
    pub despawns: bool,
    pub values: Vec<(Kind, Option<Vec<u8>>)>,
    /// The indices of the values that are still in coded form.
    pub coded: Vec<usize>,
}

impl Record {
    pub fn frees_alias(&self) -> bool {
        self.despawns || self.operation == Operation::Leave
    }
}

pub(crate) struct Packet {
    pub sequence: u64,
    /// Every value in the packet was the master's at this version.
    pub version: Version,
    pub records: Vec<Record>,
}

/// Whether a message from a server is a state packet or a fragment.
pub fn is_state(message: &[u8]) -> bool {
    matches!(message.first(), Some(&(TAG | FRAGMENT_TAG)))
}

/// Which entity a record is about, for a test that follows packets from outside.
pub struct RecordHeader {
    /// The entity's alias.
    pub alias: u32,
    /// The entity, if the record names it.
    pub entering: Option<NetId>,
    /// Whether the record frees the alias.
    pub frees_alias: bool,
    /// Whether the record waits for a commit.
    pub waits: bool,
}

/// The headers of a state packet's records. `None` for a fragment.
pub fn record_headers(message: &[u8]) -> Option<Vec<RecordHeader>> {
    let header = |record: Record| RecordHeader {
        alias: record.alias,
        entering: if let Operation::Enter(id) = record.operation { Some(id) } else { None },
        frees_alias: record.frees_alias(),
        waits: record.after_commit > 0,
    };
    Some(Packet::decode(message, usize::MAX).ok()?.records.into_iter().map(header).collect())
}

/// Starts a datagram that holds one [fragment](super::fragment) of a large state packet. It has a
/// sequence number of its own, so that it is acknowledged and resent by itself.
pub(crate) fn put_fragment_header(out: &mut Vec<u8>, sequence: u64) {
    out.push(FRAGMENT_TAG);
    put_varint(out, sequence);
}

/// The sequence number of such a datagram, and its fragment. `None` if it is of another sort.
pub(crate) fn read_fragment(datagram: &[u8]) -> Result<Option<(u64, &[u8])>, Malformed> {
    let Some(rest) = datagram.strip_prefix(&[FRAGMENT_TAG]) else { return Ok(None) };
    let mut reader = Reader::new(rest);
    Ok(Some((reader.varint()?, reader.rest())))
}

/// How many commits a viewer has been sent, and how many it is known to have applied.
#[derive(Clone, Copy)]
pub(crate) struct CommitCounts {
    pub sent: u64,
    pub acked: u64,
}

impl CommitCounts {
    /// What a packet's records give their commits as differences from.
    fn base(self) -> u64 {
        if self.sent > self.acked { self.sent } else { 0 }
    }

    /// The form of a record's wait for so many commits. It is zero if there is nothing to wait for.
    #[inline]
    pub fn wait_for(self, commits: u64) -> Wait {
        let offset = commits.wrapping_sub(self.base()) as i64;
        Wait(if commits > self.acked { zigzag(offset) + 1 } else { 0 })
    }
}

/// The commit that a record waits for, as its prefix has it.
#[derive(Clone, Copy)]
pub(crate) struct Wait(u64);

pub(crate) fn put_header(
    out: &mut Vec<u8>,
    sequence: u64,
    version: Version,
    commits: CommitCounts,
) {
    out.push(TAG);
    put_varint(out, sequence << 1 | (COUNTS_COMMITS * u64::from(commits.base() > 0)));
    put_varint(out, version.0);
    if commits.base() > 0 {
        put_varint(out, commits.base());
    }
}

pub(crate) fn put_leave(out: &mut Vec<u8>, alias: u32) {
    put_varint(out, u64::from(alias) << 2 | LEAVE);
}

/// Like [`put_record_header`], for a record after which the entity is despawned.
pub(crate) fn put_despawn_header(
    out: &mut Vec<u8>,
    alias: u32,
    entering: Option<NetId>,
    wait: Wait,
) {
    put_varint(out, wait.0 << 3 | DESPAWNS | PREFIX);
    put_record_header(out, alias, entering, Wait(0));
}

/// What [`put_record_header`] writes for an entity that is not entering.
#[inline]
pub(crate) fn update_header_bytes(alias: u32, wait: Wait) -> usize {
    let bytes = |value: u64| (u64::BITS - value.leading_zeros()).div_ceil(7) as usize;
    bytes(wait.0 << 3) + bytes(u64::from(alias) << 2 | 1)
}

/// Starts a record, which its values must follow.
#[inline]
pub(crate) fn put_record_header(
    out: &mut Vec<u8>,
    alias: u32,
    entering: Option<NetId>,
    wait: Wait,
) {
    if wait.0 > 0 {
        put_varint(out, wait.0 << 3 | PREFIX);
    }
    put_varint(out, u64::from(alias) << 2 | if entering.is_some() { ENTER } else { UPDATE });
    if let Some(id) = entering {
        put_varint(out, id.0);
    }
}

pub(crate) fn put_values<'a>(
    out: &mut Vec<u8>,
    values: impl Iterator<Item = (Kind, Option<&'a [u8]>)>,
) {
    put_coded_values(out, values.map(|(kind, value)| (kind, value, None)));
}

/// Like [`put_values`], where each value may have a coded form that goes in its place.
pub(crate) fn put_coded_values<'a>(
    out: &mut Vec<u8>,
    values: impl Iterator<Item = (Kind, Option<&'a [u8]>, Option<Vec<u8>>)>,
) {
    let (mut values, mut expected) = (values.peekable(), USUAL_KIND);
    if values.peek().is_none() {
        put_varint(out, NO_VALUES);
    }
    while let Some((kind, value, coded)) = values.next() {
        let value = coded.as_deref().or(value);
        let names_kind = kind.0 != expected || value.is_none() || coded.is_some();
        let length = value.map_or(0, |bytes| bytes.len() as u64 + 1);
        put_varint(
            out,
            length << 2
                | (NAMES_KIND * u64::from(names_kind))
                | (MORE * u64::from(values.peek().is_some())),
        );
        if names_kind {
            put_kind(out, kind, coded.is_some());
        }
        out.extend_from_slice(value.unwrap_or_default());
        expected = kind.0.wrapping_add(1);
    }
}

pub(super) fn put_kind(out: &mut Vec<u8>, kind: Kind, is_coded: bool) {
    put_varint(out, u64::from(kind.0) << 1 | (IS_CODED * u64::from(is_coded)));
}

/// A kind, and whether its value is in coded form.
pub(super) fn read_kind(reader: &mut Reader) -> Result<(Kind, bool), Malformed> {
    let named = reader.varint()?;
    let kind = u16::try_from(named >> 1).map_err(|_| Malformed("a component type is unknown"))?;
    Ok((Kind(kind), named & IS_CODED != 0))
}

impl Packet {
    /// Reads a packet whose kinds must all be below `kinds`.
    pub(crate) fn decode(bytes: &[u8], kinds: usize) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        if reader.take(1)? != [TAG] {
            return Err(Malformed("not a state packet"));
        }
        let (head, version) = (reader.varint()?, Version(reader.varint()?));
        let commits = if head & COUNTS_COMMITS != 0 { reader.varint()? } else { 0 };
        let mut records = Vec::new();
        while !reader.is_empty() {
            records.push(Record::decode(&mut reader, kinds, commits)?);
        }
        Ok(Self { sequence: head >> 1, version, records })
    }
}

impl Record {
    fn decode(reader: &mut Reader, kinds: usize, commits: u64) -> Result<Self, Malformed> {
        let mut head = reader.varint()?;
        let (mut after_commit, mut despawns) = (0, false);
        if head & 3 == PREFIX {
            let offset = (head >> 3).checked_sub(1).map(unzigzag);
            after_commit = offset.map_or(0, |offset| commits.wrapping_add_signed(offset));
            despawns = head & DESPAWNS != 0;
            head = reader.varint()?;
        }
        let alias = u32::try_from(head >> 2).ok().filter(|alias| *alias < MAX_ALIASES);
        let alias = alias.ok_or(Malformed("an alias is out of range"))?;
        let operation = match head & 3 {
            UPDATE => Operation::Update,
            ENTER => Operation::Enter(NetId(reader.varint()?)),
            LEAVE => Operation::Leave,
            _ => return Err(Malformed("a record has two prefixes")),
        };
        let (mut values, mut expected, mut more) =
            (Vec::new(), USUAL_KIND, operation != Operation::Leave);
        let mut coded = Vec::new();
        while more {
            let head = reader.varint()?;
            if head == NO_VALUES {
                break;
            }
            let (kind, is_coded) =
                if head & NAMES_KIND == 0 { (Kind(expected), false) } else { read_kind(reader)? };
            coded.extend(is_coded.then_some(values.len()));
            expected = kind.0.wrapping_add(1);
            more = head & MORE != 0;
            if usize::from(kind.0) >= kinds {
                return Err(Malformed("a component type is unknown"));
            }
            if values.last().is_some_and(|(before, _)| *before >= kind) {
                return Err(Malformed("a record's components are out of order"));
            }
            let length = usize::try_from(head >> 2).unwrap_or(usize::MAX).checked_sub(1);
            values
                .push((kind, length.map(|length| reader.take(length).map(Vec::from)).transpose()?));
        }
        Ok(Self { alias, operation, after_commit, despawns, values, coded })
    }
}
