//! The viewer's side of replication: turns packets and commits, however they arrive, into changes
//! in an order that is safe to apply.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::{BuildHasher, RandomState},
    ops::RangeInclusive,
};

use smallvec::SmallVec;

use crate::{
    Kind, NetId, Version, Write,
    delta::{Decoder, Limits, Slot},
    model::HashMap,
    wire::{
        Malformed,
        ack::Ack,
        actions::{Commit, Introduced},
        fragment::Reassembler,
        state::{self, MAX_ALIASES, Operation, Packet, Record},
    },
};

/// Each packet is named in this many acknowledgements, so that losing one rarely causes a resend.
const ACK_REPEATS: u8 = 3;
/// Keeps an acknowledgement inside one datagram.
const MAX_ACK_RANGES: usize = 64;
/// The most memory for unfinished large packets, which is twice what a server keeps open at once.
const MAX_FRAGMENT_BYTES: usize = 16 << 20;
/// The most memory for records that wait for a commit.
const MAX_HELD_BYTES: usize = 32 << 20;
/// The most that a server may put in one client's view, counting a little for each component.
const MAX_VIEW_BYTES: usize = 1 << 30;

/// The most memory for committed values whose entities are still on their way.
const MAX_EARLY_BYTES: usize = 4 << 20;

/// New values, or removals, of some of an entity's components.
pub type Values = Vec<(Kind, Option<Vec<u8>>)>;

/// One step from the viewer's state towards the server's.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// An entity comes into view.
    Enter(NetId, Values),
    /// Components of an entity in view changed.
    Update(NetId, Values),
    /// An entity goes. If it was despawned, its final values have come before this.
    Leave(NetId, Cause),
}

/// Why an entity goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The viewer may no longer see it, and does not learn what becomes of it.
    OutOfView,
    /// It was despawned in view.
    Despawned,
}

#[derive(Clone, Copy, Default)]
struct Alias {
    entity: Option<NetId>,
    /// Outlives the entity, so that a late packet cannot bring it back.
    last_packet: u64,
    /// The entity that it stood for, if that was despawned.
    despawned: Option<NetId>,
    /// The commit that a record which frees it waits for. The server reuses the alias once that record
    /// is acknowledged, so later records must not pass it.
    freed_after_commit: u64,
}

/// What the viewer has of one component.
struct KnownComponent {
    kind: Kind,
    version: Version,
    /// Records repeat values until acknowledged, and the game should see each change once.
    digest: Option<u64>,
    size: usize,
}

struct HeldRecord {
    sequence: u64,
    version: Version,
    record: Record,
}

impl HeldRecord {
    fn size(&self) -> usize {
        let values = self.record.values.iter();
        let bytes = values.map(|entry| size_of_val(entry) + entry.1.as_ref().map_or(0, Vec::len));
        size_of::<Self>() + bytes.sum::<usize>()
    }
}

/// Replaces a coded form with its value, and adds that to `total` bytes. Returns false if its baseline is unknown.
fn decode(
    decoder: &mut Decoder,
    slot: Slot,
    value: &mut Option<Vec<u8>>,
    total: &mut usize,
) -> Result<bool, Malformed> {
    *value = decoder.decode(slot, value.as_deref().unwrap_or_default())?;
    *total += value.as_ref().map_or(0, Vec::len);
    if *total > MAX_VIEW_BYTES {
        return Err(Malformed("one frame's deltas make over 1 GiB"));
    }
    Ok(value.is_some())
}

/// Receives from one server.
pub struct Inbox {
    kinds: usize,
    aliases: Vec<Alias>,
    entities: HashMap<NetId, SmallVec<[KnownComponent; 4]>>,
    view_bytes: usize,
    reassembler: Reassembler,
    /// The baselines of large values in state packets, by alias, and of those in commits, by id.
    deltas: Decoder,
    commit_deltas: Decoder,
    /// What deltas have grown to since the changes were last taken.
    decoded_bytes: usize,
    waiting: Vec<HeldRecord>,
    waiting_bytes: usize,
    /// Committed values of entities that had not arrived, oldest first. An entry that was sent
    /// before the commit and arrives after it must not show the older values.
    early: VecDeque<(Version, Write)>,
    early_bytes: usize,
    commits: u64,
    /// Recent packets, with how many acknowledgements have named each.
    received: BTreeMap<u64, u8>,
    changes: Vec<Change>,
    hasher: RandomState,
}

impl Inbox {
    /// An inbox for a protocol with `kinds` component types.
    pub fn new(kinds: usize) -> Self {
        Self {
            kinds,
            aliases: Vec::new(),
            entities: HashMap::default(),
            view_bytes: 0,
            reassembler: Reassembler::new(MAX_FRAGMENT_BYTES),
            deltas: Decoder::new(Limits::STATE_PACKETS),
            commit_deltas: Decoder::new(Limits::COMMITS),
            decoded_bytes: 0,
            waiting: Vec::new(),
            waiting_bytes: 0,
            early: VecDeque::new(),
            early_bytes: 0,
            commits: 0,
            received: BTreeMap::new(),
            changes: Vec::new(),
            hasher: RandomState::new(),
        }
    }

    /// Takes a state packet, or a fragment of one.
    pub fn handle_state(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        let Some((sequence, fragment)) = state::read_fragment(bytes)? else {
            return self.handle_packet(bytes);
        };
        self.received.insert(sequence, 0);
        match self.reassembler.push(fragment)? {
            Some(packet) => self.handle_packet(&packet),
            None => Ok(()),
        }
    }

    fn handle_packet(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        let Packet { sequence, version, mut records } = Packet::decode(bytes, self.kinds)?;
        for record in &mut records {
            for nth in std::mem::take(&mut record.coded) {
                let (kind, value) = &mut record.values[nth];
                let slot = (record.alias.into(), *kind);
                // It is long overdue. Without an acknowledgement, the server takes it for lost.
                if !decode(&mut self.deltas, slot, value, &mut self.decoded_bytes)? {
                    return Ok(());
                }
            }
        }
        for mut record in records {
            let alias = self.alias(record.alias);
            record.after_commit = record.after_commit.max(alias.freed_after_commit);
            if record.frees_alias() {
                alias.freed_after_commit = record.after_commit;
            }
            if record.after_commit <= self.commits {
                self.apply(sequence, version, record)?;
                continue;
            }
            let waiting = HeldRecord { sequence, version, record };
            self.waiting_bytes += waiting.size();
            if self.waiting_bytes > MAX_HELD_BYTES {
                return Err(Malformed("too much state waits for commits that do not come"));
            }
            self.waiting.push(waiting);
        }
        self.received.insert(sequence, 0);
        self.check_size()
    }

    /// Takes the next commit, then the records that waited for it. It leaves no value of the commit in coded form.
    pub fn handle_commit(&mut self, commit: &mut Commit) -> Result<(), Malformed> {
        for nth in std::mem::take(&mut commit.coded) {
            let Write { key: (id, kind), value } = &mut commit.writes[nth];
            if !decode(&mut self.commit_deltas, (id.0, *kind), value, &mut self.decoded_bytes)? {
                return Err(Malformed("a commit's baseline is unknown"));
            }
        }
        self.commits += 1;
        if commit.writes.iter().any(|write| usize::from(write.key.1.0) >= self.kinds) {
            return Err(Malformed("a component type is unknown"));
        }
        for writes in commit.writes.chunk_by(|a, b| a.key.0 == b.key.0) {
            let id = writes[0].key.0;
            let values = writes.iter().map(|write| (write.key.1, write.value.clone())).collect();
            if let Some(&Introduced { alias, after_packet, .. }) =
                commit.spawned.iter().find(|new| new.id == id)
            {
                self.introduce(id, alias, after_packet, commit.version, values)?;
            } else if self.knows(id) {
                self.update(id, commit.version, values);
            } else {
                self.keep_early(commit.version, writes);
            }
        }
        let mut ready: Vec<_> =
            self.waiting.extract_if(.., |w| w.record.after_commit <= self.commits).collect();
        ready.sort_by_key(|waiting| waiting.sequence);
        for waiting in ready {
            self.waiting_bytes -= waiting.size();
            self.apply(waiting.sequence, waiting.version, waiting.record)?;
        }
        self.check_size()
    }

    fn introduce(
        &mut self,
        id: NetId,
        alias: u32,
        after_packet: u64,
        version: Version,
        values: Values,
    ) -> Result<(), Malformed> {
        if alias >= MAX_ALIASES {
            return Err(Malformed("an alias is out of range"));
        }
        // Its removal may have overtaken the commit.
        if self.aliases.get(alias as usize).is_none_or(|known| known.last_packet <= after_packet) {
            let record = Record {
                alias,
                operation: Operation::Enter(id),
                after_commit: 0,
                despawns: false,
                values,
                coded: Vec::new(),
            };
            self.alias(alias).last_packet = after_packet;
            self.apply_record(version, record)?;
        }
        Ok(())
    }

    fn keep_early(&mut self, version: Version, writes: &[Write]) {
        self.early_bytes += writes.iter().map(Write::size).sum::<usize>();
        self.early.extend(writes.iter().map(|write| (version, write.clone())));
        while self.early_bytes > MAX_EARLY_BYTES || self.early.len() > 1_024 {
            self.early_bytes -= self.early.pop_front().map_or(0, |(_, write)| write.size());
        }
    }

    fn check_size(&self) -> Result<(), Malformed> {
        if self.view_bytes > MAX_VIEW_BYTES {
            Err(Malformed("over 1 GiB is in view"))
        } else {
            Ok(())
        }
    }

    fn alias(&mut self, alias: u32) -> &mut Alias {
        if self.aliases.len() <= alias as usize {
            self.aliases.resize(alias as usize + 1, Alias::default());
        }
        &mut self.aliases[alias as usize]
    }

    fn apply(&mut self, sequence: u64, version: Version, record: Record) -> Result<(), Malformed> {
        let alias = self.alias(record.alias);
        if sequence <= alias.last_packet {
            return Ok(());
        }
        alias.last_packet = sequence;
        self.apply_record(version, record)
    }

    fn apply_record(&mut self, version: Version, record: Record) -> Result<(), Malformed> {
        let Record { alias: index, operation, despawns, mut values, .. } = record;
        let alias = &mut self.aliases[index as usize];
        match (operation, alias.entity) {
            (Operation::Leave, _) => self.leave(index, Cause::OutOfView),
            // A despawn is repeated until it is acknowledged.
            (Operation::Update, None) if despawns => {}
            (Operation::Enter(id), None) if despawns && alias.despawned == Some(id) => {}
            (Operation::Update, Some(id)) => self.update(id, version, values),
            (Operation::Enter(id), Some(known)) if id == known => {
                let held = self.entities[&id]
                    .iter()
                    .map(|held| held.kind)
                    .filter(|kind| *kind != Kind::EXISTS);
                let gone: Vec<_> =
                    held.filter(|kind| values.iter().all(|v| v.0 != *kind)).collect();
                values.extend(gone.into_iter().map(|kind| (kind, None)));
                self.update(id, version, values);
            }
            (Operation::Enter(id), None) if !self.entities.contains_key(&id) => {
                alias.entity = Some(id);
                self.entities.insert(id, SmallVec::new());
                self.retain_newer(id, version, &mut values);
                self.changes.push(Change::Enter(id, values));
                let later =
                    self.early.iter().filter(|(at, write)| write.key.0 == id && *at > version);
                for (version, write) in Vec::from_iter(later.cloned()) {
                    self.update(id, version, vec![(write.key.1, write.value)]);
                }
            }
            _ => return Err(Malformed("a record does not match its alias")),
        }
        if despawns {
            self.leave(index, Cause::Despawned);
        }
        Ok(())
    }

    fn leave(&mut self, alias: u32, cause: Cause) {
        let alias = &mut self.aliases[alias as usize];
        let Some(id) = alias.entity.take() else { return };
        let held = self.entities.remove(&id).unwrap_or_default();
        self.view_bytes -= held.iter().map(|held| held.size).sum::<usize>();
        let by_commit = held.iter().any(|held| held.kind == Kind::EXISTS && held.digest.is_none());
        let cause = if by_commit { Cause::Despawned } else { cause };
        alias.despawned = (cause == Cause::Despawned).then_some(id);
        self.changes.push(Change::Leave(id, cause));
    }

    fn update(&mut self, id: NetId, version: Version, mut values: Values) {
        self.retain_newer(id, version, &mut values);
        if !values.is_empty() {
            self.changes.push(Change::Update(id, values));
        }
    }

    /// Drops the values that are older than, or the same as, what the viewer has.
    fn retain_newer(&mut self, id: NetId, version: Version, values: &mut Values) {
        let Some(components) = self.entities.get_mut(&id) else { return values.clear() };
        values.retain(|&(kind, ref value)| {
            let digest = value.as_ref().map(|bytes| self.hasher.hash_one(bytes));
            let size = size_of::<KnownComponent>() + value.as_ref().map_or(0, Vec::len);
            let new = KnownComponent { kind, version, digest, size };
            let old = match components.iter_mut().find(|held| held.kind == kind) {
                Some(held) if held.version > version => return false,
                Some(held) => Some(std::mem::replace(held, new)),
                None => {
                    components.push(new);
                    None
                }
            };
            self.view_bytes = self.view_bytes + size - old.as_ref().map_or(0, |old| old.size);
            // No record says that an entity exists, so a commit's word on that is always a change.
            kind == Kind::EXISTS || old.and_then(|old| old.digest) != digest
        });
    }

    /// Whether the entity's entry has arrived, and waits for a commit.
    pub fn holds_back(&self, id: NetId) -> bool {
        !self.knows(id)
            && self.waiting.iter().any(|waiting| waiting.record.operation == Operation::Enter(id))
    }

    /// Whether the entity is in view.
    pub fn knows(&self, id: NetId) -> bool {
        self.entities.contains_key(&id)
    }

    /// Whether the server's last word is that the entity has this component.
    pub fn has(&self, (id, kind): crate::Key) -> bool {
        self.entities
            .get(&id)
            .is_some_and(|all| all.iter().any(|held| held.kind == kind && held.digest.is_some()))
    }

    /// Each entity in view, with the components that it has. [`Kind::EXISTS`] is among them if a commit has
    /// despawned it.
    pub fn into_view(self) -> impl Iterator<Item = (NetId, Vec<Kind>)> {
        self.entities.into_iter().map(|(id, all)| {
            let present =
                all.iter().filter(|known| known.digest.is_some() != (known.kind == Kind::EXISTS));
            (id, present.map(|held| held.kind).collect())
        })
    }

    /// Takes the changes so far, oldest first.
    pub fn take_changes(&mut self) -> Vec<Change> {
        self.decoded_bytes = 0;
        std::mem::take(&mut self.changes)
    }

    /// An acknowledgement, if a packet has arrived since the last.
    pub fn poll_ack(&mut self) -> Option<Ack> {
        self.received.values().any(|&named| named == 0).then(|| {
            let mut packets = SmallVec::<[RangeInclusive<u64>; 1]>::new();
            for &sequence in self.received.keys().rev() {
                match packets.last_mut() {
                    Some(run) if *run.start() - 1 == sequence => *run = sequence..=*run.end(),
                    _ => packets.push(sequence..=sequence),
                }
            }
            packets.truncate(MAX_ACK_RANGES);
            self.received.retain(|_, named| {
                *named += 1;
                *named < ACK_REPEATS
            });
            Ack { packets, commits: self.commits }
        })
    }
}
