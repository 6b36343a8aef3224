//! What a server keeps of a despawned master for two rounds: its final values for those who saw it,
//! and its name for messages.

mod exposure;
mod final_values;

use ambit_core::{
    Kind,
    masters::{DespawnVisibility, Row},
    snapshot::Value,
};
use bevy::{
    ecs::{
        change_detection::Tick,
        entity::EntityHashMap,
        system::{SystemChangeTick, SystemParam},
    },
    platform::collections::HashMap,
    prelude::*,
};

use crate::{
    Controls, NetId, NetIds, Role, WorldClock,
    border::{Border, Values},
    components::Filed,
    message::Mail,
    server::{ChangeDetection, DetectionSystems, MasterTable, Pass, Viewing},
};

#[derive(Resource, Default)]
pub(crate) struct Despawns {
    by_entity: EntityHashMap<Despawned>,
    by_id: HashMap<NetId, Entity>,
    /// Entities that Bevy is about to despawn with their parent or their client. Each is judged
    /// beforehand, while the game's vetoes can still read those. `None` if it is not replicated.
    linked: EntityHashMap<Option<Visibility>>,
    /// Entities that are being unloaded.
    early: EntityHashMap<LastSight>,
    /// When the last frame's changes were detected. Later ones may not be in the table of masters.
    last_detection: Tick,
}

struct Despawned {
    row: Row,
    id: NetId,
    for_other_servers: Option<Values>,
}

/// Who sees a despawn.
struct Visibility {
    exposure: DespawnVisibility,
    /// Whether that has changed since other servers were last told.
    has_changed: bool,
}

impl Despawns {
    /// The row and the id that a despawned master had.
    pub fn name_of(&self, entity: Entity) -> Option<(Row, NetId)> {
        self.by_entity.get(&entity).map(|despawned| (despawned.row, despawned.id))
    }
}

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Despawns>()
        .add_observer(judge_linked)
        .add_observer(record_despawn)
        .add_systems(
            ChangeDetection,
            note_detection.in_set(DetectionSystems::Wake).ambiguous_with_all(),
        );
}

/// The world as it is at the moment of a despawn.
#[derive(SystemParam)]
struct Moment<'w, 's> {
    world: &'w World,
    viewers: Query<'w, 's, &'static Viewing>,
    despawns: Res<'w, Despawns>,
}

impl Moment<'_, '_> {
    fn is_serving(&self) -> bool {
        self.world.resource::<Role>().is_serving()
    }

    fn is_undetected(&self, changed: Tick) -> bool {
        changed.is_newer_than(self.despawns.last_detection, self.world.read_change_tick())
    }

    fn has_changed<T: Component>(&self, entity: EntityRef) -> bool {
        entity.get_change_ticks::<T>().is_some_and(|ticks| self.is_undetected(ticks.changed))
    }
}

fn note_detection(mut despawns: ResMut<Despawns>, pass: Res<Pass>, ticks: SystemChangeTick) {
    despawns.linked.clear();
    despawns.early.clear();
    if !pass.fixed {
        despawns.last_detection = ticks.this_run();
    }
}

fn judge_linked(
    despawn: On<Despawn, (Children, Controls)>,
    mut params: ParamSet<(Moment, ResMut<Despawns>)>,
) {
    let moment = params.p0();
    if !moment.is_serving() || moment.despawns.linked.contains_key(&despawn.entity) {
        return;
    }
    let mut judged = EntityHashMap::default();
    let mut open = vec![despawn.entity];
    while let Some(entity) = open.pop() {
        let Ok(entity) = moment.world.get_entity(entity) else { continue };
        // Parents can form a cycle.
        if judged.contains_key(&entity.id()) {
            continue;
        }
        judged.insert(entity.id(), moment.visibility(entity));
        open.extend(entity.get::<Children>().into_iter().flatten());
        if let Some(controls) = entity.get::<Controls>() {
            open.extend(controls.iter());
        }
    }
    params.p1().linked.extend(judged);
}

type Recorder<'w, 's> = ParamSet<
    'w,
    's,
    (Moment<'static, 'static>, (ResMut<'static, Despawns>, ResMut<'static, MasterTable>)),
>;

/// Runs after the game's `Despawn` observers, and before any component has gone.
fn record_despawn(discard: On<Discard, Filed>, mut params: Recorder, mut commands: Commands) {
    if discard.trigger().new_archetype.is_none() {
        record(discard.entity, &mut params, &mut commands);
    } else if let Some(last) = params.p1().0.early.remove(&discard.entity) {
        keep(discard.entity, last, &mut params);
    }
}

/// Takes the last sight of an entity that is about to lose its components, and then be despawned.
pub(crate) fn record_early(world: &mut World, entity: Entity) {
    let look = |In(entity), mut params: Recorder, mut commands: Commands| {
        let last = last_sight(entity, &mut params, &mut commands);
        params.p1().0.early.extend(last.map(|last| (entity, last)));
    };
    world.run_system_cached_with(look, entity).expect("its data always exists");
}

fn record(entity: Entity, params: &mut Recorder, commands: &mut Commands) {
    if let Some(last) = last_sight(entity, params, commands) {
        keep(entity, last, params);
    }
}

struct LastSight {
    despawned: Despawned,
    values: Vec<(Kind, Option<Value>)>,
    exposure: DespawnVisibility,
}

fn last_sight(entity: Entity, params: &mut Recorder, commands: &mut Commands) -> Option<LastSight> {
    let judged = params.p1().0.linked.remove(&entity).flatten();
    let moment = params.p0();
    let entity = moment.world.get_entity(entity).ok().filter(|_| moment.is_serving())?;
    let (&Filed { row }, &id) = (entity.get()?, entity.get::<NetId>()?);
    let visibility = judged.or_else(|| moment.visibility(entity))?;
    let is_in_cluster = moment.world.contains_resource::<Border>();
    let values = if is_in_cluster || !moment.viewers.is_empty() {
        moment.final_values(entity, row, |error| error.report_later(commands))
    } else {
        Vec::new()
    };
    let for_other_servers = (is_in_cluster && !visibility.has_changed).then(|| {
        let mut bytes = Vec::new();
        for (kind, value) in &values {
            bytes.push((*kind, value.as_ref().map(|value| value.bytes.clone())));
        }
        Values(bytes)
    });
    let despawned = Despawned { row, id, for_other_servers };
    Some(LastSight { despawned, values, exposure: visibility.exposure })
}

fn keep(entity: Entity, last: LastSight, params: &mut Recorder) {
    let now = params.p0().world.resource::<WorldClock>().now();
    let (mut despawns, mut masters) = params.p1();
    masters.despawn(last.despawned.row, last.values, last.exposure, now);
    despawns.by_id.insert(last.despawned.id, entity);
    despawns.by_entity.insert(entity, last.despawned);
}

/// Forgets those that the table of masters has forgotten.
pub(crate) fn forget_old(world: &mut World) {
    world.resource_scope(|world, despawns: Mut<Despawns>| {
        let masters = world.resource::<MasterTable>();
        let Despawns { by_entity, by_id, .. } = despawns.into_inner();
        by_id.retain(|id, _| masters.remembers_despawn(id.0));
        by_entity.retain(|entity, despawned| by_id.get(&despawned.id) == Some(entity));
    });
}

/// The entity with this id, or else the one that had it until it was despawned a moment ago.
pub fn entity_of(world: &World, id: NetId) -> Option<Entity> {
    let despawned = || world.resource::<Despawns>().by_id.get(&id).copied();
    world.resource::<NetIds>().entity(id).or_else(despawned)
}

/// What changed on a master in the frame of its despawn, for another server to write to its replica
/// before it despawns any. `None` if who may see the master changed too, as the values may be secret.
pub fn final_values(world: &World, id: NetId) -> Option<Values> {
    let despawns = world.resource::<Despawns>();
    despawns.by_entity.get(despawns.by_id.get(&id)?)?.for_other_servers.clone()
}

/// Whether messages wait to go to this client. The despawns of the entities that they name wait too.
pub fn messages_wait_for(world: &World, client: Entity) -> bool {
    world.get::<Mail>(client).is_some_and(|mail| !mail.is_empty())
}
