//! Writes an action's result to the masters, and sends it as a commit to those who get it at once.

use std::any::TypeId;

use ambit_core::{
    Version, Write,
    masters::{Place, Row},
    motion::in_range,
    rejection::Rejection,
    wire::actions::Commit,
};
use bevy::prelude::*;

use super::{
    areas::Move,
    hooks::{Decision, Delivery, ReplicaChange},
    queue::OrderedActions,
    replay::Replay,
    submission::Submitter,
};
use crate::{
    action::{plan::Plan, types::misuse_error},
    connection::{channels::Urgency, server::session::Session},
    motion::segment::Motion,
    replication::{
        components::{MasterRow, MasterTable, Replicated},
        position::{layer_of, world_position},
        server::{
            commits::{Commits, EagerWrites},
            publish::{Author, publish_value},
            view::ClientView,
            withheld::Unannounced,
        },
        stand_ins::resolve_reference,
        visibility::Layer,
    },
    shared::{
        hierarchy::lineage,
        hooks::{run_hooks, run_hooks_later},
        ids::{NetId, NetIds, Owned},
        registry::{Registry, kinds::EXISTS, skipped::Loss},
        stats::AmbitStats,
        systems::call,
    },
};

/// Gives an action's submitter a rejection.
pub(crate) struct Reject(pub Submitter, pub Rejection);

impl Command for Reject {
    type Out = ();

    fn apply(self, world: &mut World) {
        install(
            world,
            None,
            Decision { result: Err(self.1), submitter: self.0, delivery: Delivery::default() },
        );
    }
}

/// With the action's `plan`, the masters keep their skipped fields.
pub(crate) fn install(world: &mut World, plan: Option<&Plan>, decision: Decision) {
    let Decision { result, submitter, delivery } = decision;
    if let Err(rejection) = &result
        && let Some(error) = misuse_error(rejection)
    {
        error.report(world);
    }
    let outcome = result.as_ref().map(drop).map_err(Clone::clone);
    let writes = result.unwrap_or_default();
    let replay = plan.and_then(|plan| Replay::prepare(world, world, plan, &writes));
    let version = world.resource_mut::<MasterTable>().advance();
    if writes.iter().any(Write::is_spawn) {
        call(world, spawn_masters, (&writes, delivery.actor));
    }
    // Sent before the writes are applied, while what they despawn can still be looked up.
    call(
        world,
        deliver_result,
        (&writes, ResultHeader::new(version, &outcome, &submitter, &delivery)),
    );
    for write in writes.iter().filter(|write| write.key.1 != EXISTS) {
        write_master(world, write, replay.as_ref(), submitter.remote(), Loss::OtherServer);
    }
    if writes.iter().any(Write::is_despawn) {
        call(world, despawn_masters, &writes);
    }
    if let Submitter::Local(resolver) = submitter {
        resolver.resolve(world, outcome, true);
    }
}

/// Makes the entities that `writes` spawn, with no components yet, in the layer of `actor`.
pub(crate) fn spawn_masters(
    (InRef(writes), In(actor)): (InRef<[Write]>, In<Option<Entity>>),
    mut params: ParamSet<(&World, ResMut<MasterTable>)>,
    mut commands: Commands,
) -> Vec<Entity> {
    let layer = actor.map_or(0, |actor| layer_of(params.p0(), actor));
    let mut spawned = Vec::new();
    for &Write { key: (id, _), .. } in writes.iter().filter(|write| write.is_spawn()) {
        let row = params.p1().insert_as(id);
        let mut entity = commands.spawn((MasterRow { row }, Owned, NetId(id), Replicated));
        if layer != 0 {
            entity.try_insert(Layer(layer));
        }
        spawned.push(entity.id());
    }
    spawned
}

pub(crate) fn despawn_masters(
    InRef(writes): InRef<[Write]>,
    ids: Res<NetIds>,
    owned: Query<(), With<Owned>>,
    mut commands: Commands,
) {
    for entity in
        writes.iter().filter(|write| write.is_despawn()).filter_map(|write| ids.find(write.key.0))
    {
        if owned.contains(entity) {
            commands.entity(entity).try_despawn();
        } else {
            commands.queue(run_hooks_later(ReplicaChange::Despawn(entity)));
        }
    }
}

/// All that the commits of one result say besides its writes, and who gets them.
pub(crate) struct ResultHeader {
    version: Version,
    submitter: Option<(Entity, u64, Result<(), Rejection>)>,
    eager: bool,
    settles: Option<u64>,
    is_as_completed: bool,
}

impl ResultHeader {
    pub fn new(
        version: Version,
        outcome: &Result<(), Rejection>,
        submitter: &Submitter,
        delivery: &Delivery,
    ) -> Self {
        let submitter = match *submitter {
            Submitter::Remote(client, number) => Some((client, number, outcome.clone())),
            _ => None,
        };
        let &Delivery { eager, settles, is_as_completed, .. } = delivery;
        Self { version, submitter, eager, settles, is_as_completed }
    }
}

/// Sends the outcome to a remote submitter, and the writes to all who get them at once.
pub(crate) fn deliver_result(
    (InRef(writes), In(header)): (InRef<[Write]>, In<ResultHeader>),
    mut params: ParamSet<(Query<&mut Session>, Commits)>,
    viewers: Query<Entity, With<ClientView>>,
    mut eager: ResMut<EagerWrites>,
    mut stats: ResMut<AmbitStats>,
) {
    let commit = Commit { version: header.version, settles: header.settles, ..default() };
    let submitter = header.submitter.as_ref().map(|(client, ..)| *client);
    if let Some((client, number, outcome)) = header.submitter
        && let Ok(mut session) = params.p0().get_mut(client)
    {
        debug!(session = session.serial, number, ?outcome, "outcome sent");
        session.record(number, &outcome);
        stats.remote_actions_applied += u64::from(outcome.is_ok());
        stats.remote_actions_rejected += u64::from(outcome.is_err());
        params.p1().send(
            [client],
            &Commit {
                outcome: Some((number, outcome)),
                is_as_completed: header.is_as_completed,
                ..commit.clone()
            },
            writes,
        );
    }
    if header.eager {
        let mut commits = params.p1();
        if commits.masters.log.is_some() {
            eager.logged.extend(writes.iter().map(|write| write.key.0));
        }
        if header.settles.is_some() {
            // Every client waits for a broadcast action to be settled.
            commits.send(
                viewers.iter().filter(|client| Some(*client) != submitter),
                &commit,
                writes,
            );
        } else {
            commits.send_to_onlookers(Urgency::Soon, submitter, header.version, writes);
        }
    }
}

/// Applies one write of an action of `client`'s. `loss` is the cause to give if that resets skipped fields.
pub(crate) fn write_master(
    world: &mut World,
    write: &Write,
    replay: Option<&Replay>,
    client: Option<Entity>,
    loss: Loss,
) {
    let &Write { key: (id, kind), ref value } = write;
    let registry = world.resource::<Registry>().clone();
    let component = registry.component(kind);
    let Some(entity) = world.resource::<NetIds>().find(id) else { return };
    let read = |bytes: &Vec<u8>| component.read(bytes, |id| resolve_reference(world, NetId(id)));
    let decoded = match value.as_ref().map(read).transpose() {
        Ok(mut decoded) => decoded.take_if(|value| component.fits(world, entity, value)),
        Err(error) => return error.on(entity).report(world),
    };
    // Published now and not in the next round, because a client is about to hold this value. If a
    // system undid it first, the round would see no change and send nothing.
    let published = value
        .clone()
        .zip(decoded.as_deref())
        .map(|(bytes, decoded)| component.wrap(bytes, decoded));
    publish_value(world, entity, kind, published, Author::Server);
    let motions = (component.type_id == TypeId::of::<Motion>()).then(|| {
        (
            world.get::<Motion>(entity).copied(),
            decoded.as_deref().and_then(|new| new.downcast_ref::<Motion>()).copied(),
        )
    });
    match (replay.filter(|replay| replay.covers((id, kind))), value, decoded) {
        (_, _, decoded) if world.get::<Owned>(entity).is_none() => {
            run_hooks(world, ReplicaChange::Write { entity, write: write.clone(), decoded });
        }
        (Some(replay), Some(bytes), Some(new)) => {
            replay.write(world, entity, (id, kind), bytes, new)
        }
        (_, _, new) => component.overwrite(world, entity, new, loss),
    }
    let Some((old, new)) = motions else { return };
    // The area of the next action should find a teleported entity where it now is.
    let place = root_place(world, entity);
    if let Some((row, position)) = place {
        world.resource_mut::<MasterTable>().place(row, Place::At(position));
    }
    world.resource_mut::<OrderedActions>().note_move(&Move {
        id,
        old,
        new,
        position: place.map(|(_, position)| position),
        client,
    });
}

/// Where a master is, if zones hold it by its own position.
fn root_place(world: &World, entity: Entity) -> Option<(Row, Vec3)> {
    if world.get::<Unannounced>(entity).is_some() || lineage(world, entity).count() > 1 {
        return None;
    }
    let position = world_position(world, entity).filter(|position| in_range(*position))?;
    Some((world.get::<MasterRow>(entity)?.row, position))
}
