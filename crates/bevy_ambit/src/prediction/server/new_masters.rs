//! Brings a new master into the predicted and interpolated zones that hold it in the tick of its spawn. A round
//! would be too late for a short life.

use ambit_core::{
    Write,
    wire::actions::Commit,
    zones::{Timeline, Zone},
};
use bevy::prelude::*;

use super::{
    candidates::holding,
    stream::{Candidate, Streams},
};
use crate::{
    motion::segment::Motion,
    prediction::{placement::placement, spawning::PredictedBy},
    replication::{
        components::{ControlledBy, MasterRow, MasterTable},
        influence::Aura,
        position::layer_of,
        server::{
            commits::{Commits, publish_for_commit},
            withheld::{Unannounced, Withheld},
        },
        values::encode_or_last,
        visibility::{Class, Sight, Vetoes, VisibleTo},
    },
    shared::{
        ids::NetId,
        registry::{Registry, kinds::EXISTS},
        steps::as_step,
        systems::call,
    },
};

/// More than this in one tick is a level being loaded, and the rest wait for the round.
const MAX_IN_TICK: usize = 256;

type New =
    (Added<MasterRow>, With<Motion>, Without<Unannounced>, Without<ControlledBy>, Without<ChildOf>);

pub(super) fn introduce_new_masters(
    mut params: ParamSet<((&World, Query<(Entity, &NetId, &MasterRow), New>), ResMut<Streams>)>,
    mut commands: Commands,
) {
    let (world, new) = params.p0();
    let mut added = Vec::new();
    let unseen =
        new.iter().filter(|(.., master)| world.resource::<MasterTable>().is_new(master.row));
    for (entity, &NetId(id), _) in unseen.take(MAX_IN_TICK) {
        let viewers = viewers_of(world, entity);
        added.extend(
            viewers
                .iter()
                .map(|&(client, zone, index)| (client, Candidate::new(id, zone, index, false))),
        );
        // A hierarchy comes into view together, which only a round can do.
        let mut children = world.get::<Children>(entity).into_iter().flatten();
        if viewers.is_empty() || children.any(|child| world.get::<NetId>(*child).is_some()) {
            continue;
        }
        let registry = world.resource::<Registry>();
        let is_on_it = |kind: &_| {
            *kind > EXISTS
                && !registry.is_resource(*kind)
                && registry.component(*kind).is_on(world, entity)
        };
        let keys = Vec::from_iter(registry.all_kinds().filter(is_on_it).map(|kind| (id, kind)));
        commands.queue(as_step(move |world: &mut World| {
            let (commit, mut writes) = publish_for_commit(world, &keys, false);
            // A commit has the segment that rules would read, which allows for this tick's move. No round would correct that.
            for Write { key, value } in &mut writes {
                if world.get_entity(entity).is_ok() && Withheld::of(world, entity, key.1).is_none()
                {
                    *value = encode_or_last(world, entity, key.1);
                }
            }
            call(world, introduce, (viewers, commit, writes));
        }));
    }
    let mut streams = params.p1();
    for (client, candidate) in added {
        if let Some(stream) = streams.0.get_mut(&client)
            && let Some(candidates) = &mut stream.candidates
        {
            candidates.push(candidate);
            stream.has_new_candidate = true;
        }
    }
}

/// The clients that predict or interpolate a new root, each with the zone that holds it and that zone's index.
fn viewers_of(world: &World, entity: Entity) -> Vec<(Entity, Zone, u8)> {
    let Some(position) = placement(world, entity).map(|placement| placement.translation) else {
        return Vec::new();
    };
    let profile = (layer_of(world, entity), world.get::<Class>(entity).map_or(0, |class| class.0));
    let aura = world.get::<Aura>(entity).and_then(Aura::checked).unwrap_or(0.0);
    let predictor = world.get::<PredictedBy>(entity).map(|by| by.0);
    let mut viewers = Vec::new();
    for (&client, stream) in &world.resource::<Streams>().0 {
        let held = holding(&stream.viewpoints, (position, aura), profile, 1.0);
        let (zone, index) = match held.filter(|held| held.zone.timeline != Timeline::DeadReckoned) {
            Some(held) => (held.zone, held.index),
            None if predictor == Some(client) => (Zone::everywhere(), u8::MAX),
            None => continue,
        };
        let is_listed = world.get::<VisibleTo>(entity).is_none_or(|list| list.0.contains(&client));
        if is_listed && !world.resource::<Vetoes>().hide(&Sight { world, client, entity }) {
            viewers.push((client, zone, index));
        }
    }
    viewers
}

fn introduce(
    In((viewers, commit, writes)): In<(Vec<(Entity, Zone, u8)>, Commit, Vec<Write>)>,
    mut commits: Commits,
) {
    for (client, _, index) in viewers {
        commits.introduce(client, index, commit.clone(), &writes);
    }
}
