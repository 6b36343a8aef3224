//! The replicas that are leaving a viewer, from the round that finds that until it is acknowledged.
//!
//! A despawn carries the final values, and never overtakes a reliable message that names its entity.
//! While such a message waits on the server, the despawn waits too. Once the message has left, the
//! despawn waits at the viewer for an empty commit, which follows the message on the reliable channel.

use std::collections::BTreeSet;

use super::{
    content::Content,
    packer::{MAX_GROUP_BYTES, Packer},
    pair::Pair,
    status::Presence,
};
use crate::{
    NetId,
    masters::{Master, Row},
    model::HashMap,
    wire::state::{self, Wait},
};

/// The most that one viewer's unacknowledged final values may take. Further despawns go without theirs.
const MAX_FINAL_BYTES: usize = 16 << 20;

/// One replica that is leaving. Its alias stays taken until the viewer acknowledges it.
struct Removal {
    alias: u32,
    /// The top of its hierarchy, whose members leave together, and how far below that it is.
    hierarchy: (Row, u8),
    /// The first packet that could carry this removal; earlier ones belong to an earlier stay.
    since_packet: u64,
    /// `None` while it has to be sent.
    last_packet: Option<u64>,
    /// `None` if it only goes out of view.
    despawn: Option<Despawn>,
}

struct Despawn {
    /// What the viewer lacks of the final values, as a record has them. Empty if it lacks nothing.
    values: Vec<u8>,
    /// Whether those are all the entity's values, because the viewer may have no replica.
    is_whole: bool,
    after_commit: u64,
    /// Whether the viewer may have heard of it, so that it is too late to hold it back.
    is_sent: bool,
    was_lost: bool,
}

impl Removal {
    fn final_bytes(&self) -> usize {
        self.despawn.as_ref().map_or(0, |despawn| despawn.values.len())
    }

    /// Those that go together. What only goes out of view never waits for a despawn in its hierarchy.
    fn group(&self) -> (bool, Row) {
        (self.despawn.is_some(), self.hierarchy.0)
    }

    fn is_unsent_despawn(&self) -> bool {
        self.despawn.as_ref().is_some_and(|despawn| !despawn.is_sent)
    }

    /// Writes its record. With `only_enters`, that brings the entity and does not yet despawn it.
    fn put(&self, id: NetId, wait: Wait, only_enters: bool, out: &mut Vec<u8>) {
        let Some(despawn) = &self.despawn else {
            return state::put_leave(out, self.alias);
        };
        let entering = despawn.is_whole.then_some(id);
        if only_enters {
            state::put_record_header(out, self.alias, entering, wait);
        } else {
            state::put_despawn_header(out, self.alias, entering, wait);
        }
        if despawn.values.is_empty() {
            state::put_values(out, std::iter::empty());
        }
        out.extend_from_slice(&despawn.values);
    }
}

/// With no removal pending, room is kept for at most so many.
const KEPT_CAPACITY: usize = 64;

#[derive(Default)]
pub(super) struct Removals {
    pending: HashMap<NetId, Removal>,
    /// Whether any of those may have to be sent.
    pub any_unsent: bool,
    final_bytes: usize,
    /// The replicas that a reliable message has named.
    pub named: BTreeSet<NetId>,
    /// During a round, the entities that are named by messages which have yet to leave. Sorted.
    pub awaited: Vec<NetId>,
}

impl Removals {
    /// Takes a replica that has gone out of view.
    pub fn add(&mut self, alias: u32, pair: &Pair, since_packet: u64) {
        self.named.remove(&pair.id);
        self.insert(alias, pair, since_packet, None);
    }

    /// Takes a replica whose `master` has been despawned in view.
    pub fn add_despawn(&mut self, alias: u32, pair: &Pair, master: &Master, since_packet: u64) {
        let mut despawn = Despawn {
            values: Vec::new(),
            is_whole: false,
            after_commit: pair.after_commit,
            is_sent: false,
            was_lost: false,
        };
        if pair.lacks_values(master) && self.final_bytes < MAX_FINAL_BYTES {
            // They may be sent again after any baseline is forgotten.
            pair.put_values(master, |_, _| None, &mut despawn.values);
            despawn.is_whole = pair.acked.is_none();
            self.final_bytes += despawn.values.len();
        }
        self.insert(alias, pair, since_packet, Some(despawn));
    }

    fn insert(&mut self, alias: u32, pair: &Pair, since_packet: u64, despawn: Option<Despawn>) {
        let hierarchy = pair.hierarchy().unwrap_or((pair.row, 0));
        let removal = Removal { alias, hierarchy, since_packet, last_packet: None, despawn };
        self.pending.insert(pair.id, removal);
        self.any_unsent = true;
    }

    /// Forgets a removal, and returns its alias.
    pub fn remove(&mut self, id: NetId) -> Option<u32> {
        // An empty map's table need not be fetched.
        if self.pending.is_empty() {
            return None;
        }
        let removal = self.pending.remove(&id)?;
        if self.pending.is_empty() && self.pending.capacity() > KEPT_CAPACITY {
            self.pending = HashMap::default();
        }
        self.final_bytes -= removal.final_bytes();
        Some(removal.alias)
    }

    /// Whether the viewer has an entity whose despawn it has yet to acknowledge.
    pub fn presence_of_despawned(&self, id: NetId) -> Presence {
        match self.pending.get(&id).and_then(|removal| removal.despawn.as_ref()) {
            None => Presence::Absent,
            Some(despawn) if despawn.is_whole => Presence::Entering,
            Some(_) => Presence::Present,
        }
    }

    pub fn handle_loss(&mut self, id: NetId, sequence: u64) {
        if let Some(removal) = self.pending.get_mut(&id)
            && removal.last_packet.take_if(|last| *last == sequence).is_some()
        {
            self.any_unsent = true;
            if let Some(despawn) = &mut removal.despawn {
                despawn.was_lost = true;
            }
        }
    }

    pub fn has_lost_despawns(&self) -> bool {
        self.pending
            .values()
            .any(|removal| removal.despawn.as_ref().is_some_and(|despawn| despawn.was_lost))
    }

    /// Takes the acknowledgement of a removal. Returns the alias that this frees.
    pub fn handle_leave_ack(&mut self, id: NetId, sequence: u64) -> Option<u32> {
        self.pending.get(&id).filter(|removal| removal.since_packet <= sequence)?;
        self.named.remove(&id);
        self.remove(id)
    }

    /// Takes the acknowledgement that a despawned entity has entered.
    pub fn handle_enter_ack(&mut self, id: NetId, sequence: u64) {
        if let Some(removal) =
            self.pending.get_mut(&id).filter(|removal| removal.since_packet <= sequence)
            && let Some(despawn) = removal.despawn.as_mut().filter(|despawn| !despawn.is_sent)
        {
            self.final_bytes -= std::mem::take(&mut despawn.values).len();
            despawn.is_whole = false;
            removal.last_packet = None;
            self.any_unsent = true;
        }
    }

    /// Packs those that can go. Returns whether any waits for a commit numbered `barrier`, which the
    /// caller must then send.
    pub fn pack(&mut self, packer: &mut Packer, barrier: u64) -> bool {
        if !std::mem::take(&mut self.any_unsent) {
            return false;
        }
        let awaited = self.awaited.iter().filter_map(|id| self.pending.get(id));
        let held: BTreeSet<_> =
            awaited.filter(|removal| removal.is_unsent_despawn()).map(Removal::group).collect();
        let unsent = self.pending.iter_mut().filter(|(_, removal)| removal.last_packet.is_none());
        let mut unsent: Vec<Member> = unsent.map(|(id, removal)| (*id, removal)).collect();
        unsent.sort_unstable_by_key(|(id, removal)| (removal.group(), removal.hierarchy.1, *id));

        let mut needs_barrier = false;
        for hierarchy in unsent.chunk_by_mut(|a, b| a.1.group() == b.1.group()) {
            // Bare removals are tiny and may hide a secret, so they do not wait for room.
            let final_bytes: usize =
                hierarchy.iter().map(|(_, removal)| removal.final_bytes()).sum();
            if final_bytes > 0 && !packer.has_room_for_final_values(final_bytes) {
                self.any_unsent = true;
                continue;
            }
            if held.contains(&hierarchy[0].1.group()) {
                self.any_unsent = true;
                pack_entries(hierarchy, packer);
                continue;
            }
            for (id, removal) in hierarchy.iter_mut() {
                if let Some(despawn) = removal.despawn.as_mut().filter(|despawn| !despawn.is_sent) {
                    despawn.is_sent = true;
                    if self.named.remove(id) {
                        despawn.after_commit = barrier;
                        needs_barrier = true;
                    }
                }
            }
            pack_together(hierarchy, false, packer);
        }
        needs_barrier
    }
}

type Member<'a> = (NetId, &'a mut Removal);

/// Sends the despawned members that the viewer may lack, so that a waiting message can name them.
fn pack_entries(hierarchy: &mut [Member], packer: &mut Packer) {
    let is_lacking = |removal: &Removal| {
        removal.despawn.as_ref().is_some_and(|despawn| despawn.is_whole && !despawn.is_sent)
    };
    let lacking = hierarchy.iter_mut().filter(|(_, removal)| is_lacking(removal));
    let mut lacking: Vec<Member> = lacking.map(|(id, removal)| (*id, &mut **removal)).collect();
    pack_together(&mut lacking, true, packer);
}

fn pack_together(members: &mut [Member], only_enter: bool, packer: &mut Packer) {
    let commits =
        members.iter().filter_map(|(_, removal)| Some(removal.despawn.as_ref()?.after_commit));
    let wait = packer.commits.counts().wait_for(commits.max().unwrap_or(0));
    let mut first = 0;
    for nth in 0..members.len() {
        let (id, removal) = &members[nth];
        removal.put(*id, wait, only_enter, &mut packer.group.records);
        packer.group.contents.push(if only_enter {
            Content::Enter(*id)
        } else {
            Content::Leave(*id)
        });
        if nth + 1 == members.len() || packer.group.records.len() > MAX_GROUP_BYTES {
            let (packet, _) = packer.add_group();
            for (_, removal) in &mut members[first..=nth] {
                removal.last_packet = Some(packet);
            }
            first = nth + 1;
        }
    }
}
