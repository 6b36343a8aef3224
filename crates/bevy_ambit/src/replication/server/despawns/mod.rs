//! What a server keeps of a despawned master for two rounds: its final values for those who saw it,
//! and its name for messages.

pub(crate) mod final_values;
pub(crate) mod witnesses;

use ambit_core::{
    Kind,
    masters::{DespawnVisibility, Row},
    snapshot::Value,
};
use bevy::{
    ecs::{change_detection::Tick, entity::EntityHashMap, system::SystemParam},
    platform::collections::HashMap,
    prelude::*,
};

use super::{
    changes::{ChangeDetection, DetectionPass, DetectionSystems},
    view::ClientView,
};
use crate::{
    replication::components::{Controls, MasterRow, MasterTable},
    shared::{clock::WorldClock, ids::NetId, role::Role},
};

#[derive(Resource, Default)]
pub(crate) struct Despawns {
    by_entity: EntityHashMap<Despawned>,
    by_id: HashMap<NetId, Entity>,
    /// Entities that Bevy is about to despawn with their parent or their client. Each is judged
    /// beforehand, while the game's vetoes can still read those. `None` if it is not replicated.
    linked: EntityHashMap<Option<Witnesses>>,
    /// Entities that are being unloaded.
    early: EntityHashMap<FinalState>,
}

struct Despawned {
    row: Row,
    id: NetId,
    /// Its final values, while the table of masters keeps a log and who may see it has not changed.
    #[cfg_attr(
        not(feature = "sharding"),
        expect(dead_code, reason = "only a cluster keeps a log")
    )]
    logged_values: Option<Vec<(Kind, Option<Vec<u8>>)>>,
}

/// Who sees a despawn.
struct Witnesses {
    visibility: DespawnVisibility,
    /// Whether that has changed since other servers were last told.
    has_changed: bool,
}

impl Despawns {
    /// The entity that had this id.
    #[cfg(feature = "sharding")]
    pub fn entity_of(&self, id: NetId) -> Option<Entity> {
        self.by_id.get(&id).copied()
    }

    #[cfg(feature = "sharding")]
    pub fn logged_values(&self, id: NetId) -> Option<Vec<(Kind, Option<Vec<u8>>)>> {
        self.by_entity.get(self.by_id.get(&id)?)?.logged_values.clone()
    }

    /// The row and the id that a despawned master had.
    pub fn name_of(&self, entity: Entity) -> Option<(Row, NetId)> {
        self.by_entity.get(&entity).map(|despawned| (despawned.row, despawned.id))
    }
}

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Despawns>()
        .add_observer(classify_linked_despawns)
        .add_observer(record_despawn)
        .add_systems(ChangeDetection, forget_judged.in_set(DetectionSystems::Wake));
}

/// The world as it is at the moment of a despawn.
#[derive(SystemParam)]
pub(crate) struct DespawnContext<'w, 's> {
    world: &'w World,
    viewers: Query<'w, 's, &'static ClientView>,
    despawns: Res<'w, Despawns>,
}

impl DespawnContext<'_, '_> {
    fn is_serving(&self) -> bool {
        self.world.resource::<Role>().is_serving()
    }

    /// Whether a change at that tick may not be in the table of masters yet.
    fn is_undetected(&self, changed: Tick) -> bool {
        let detected = self.world.resource::<DetectionPass>().frame_pass_began;
        changed.is_newer_than(detected, self.world.read_change_tick())
    }

    fn has_changed<T: Component>(&self, entity: EntityRef) -> bool {
        entity.get_change_ticks::<T>().is_some_and(|ticks| self.is_undetected(ticks.changed))
    }
}

/// Forgets those that were judged ahead of a despawn that has not come.
fn forget_judged(mut despawns: ResMut<Despawns>) {
    despawns.linked.clear();
    despawns.early.clear();
}

fn classify_linked_despawns(
    despawn: On<Despawn, (Children, Controls)>,
    mut params: ParamSet<(DespawnContext, ResMut<Despawns>)>,
) {
    let context = params.p0();
    if !context.is_serving() || context.despawns.linked.contains_key(&despawn.entity) {
        return;
    }
    let mut judged = EntityHashMap::default();
    let mut open = vec![despawn.entity];
    while let Some(entity) = open.pop() {
        let Ok(entity) = context.world.get_entity(entity) else { continue };
        // Parents can form a cycle.
        if judged.contains_key(&entity.id()) {
            continue;
        }
        judged.insert(entity.id(), context.witnesses(entity));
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
    (DespawnContext<'static, 'static>, (ResMut<'static, Despawns>, ResMut<'static, MasterTable>)),
>;

/// Runs after the game's `Despawn` observers, and before any component has gone.
fn record_despawn(discard: On<Discard, MasterRow>, mut params: Recorder, mut commands: Commands) {
    if discard.trigger().new_archetype.is_none() {
        if let Some(last) = final_state(discard.entity, &mut params, &mut commands) {
            keep(discard.entity, last, &mut params);
        }
    } else if let Some(last) = params.p1().0.early.remove(&discard.entity) {
        keep(discard.entity, last, &mut params);
    }
}

/// Records the final state of an entity that is about to lose its components, and then be despawned.
#[cfg(feature = "sharding")]
pub(crate) fn record_early(In(entity): In<Entity>, mut params: Recorder, mut commands: Commands) {
    if let Some(last) = final_state(entity, &mut params, &mut commands) {
        params.p1().0.early.insert(entity, last);
    }
}

struct FinalState {
    despawned: Despawned,
    values: Vec<(Kind, Option<Value>)>,
    visibility: DespawnVisibility,
}

fn final_state(
    entity: Entity,
    params: &mut Recorder,
    commands: &mut Commands,
) -> Option<FinalState> {
    let judged = params.p1().0.linked.remove(&entity).flatten();
    let context = params.p0();
    let entity = context.world.get_entity(entity).ok().filter(|_| context.is_serving())?;
    let (&MasterRow { row }, &id) = (entity.get()?, entity.get::<NetId>()?);
    let witnesses = judged.or_else(|| context.witnesses(entity))?;
    let is_logged = context.world.resource::<MasterTable>().log.is_some();
    let values = if is_logged || !context.viewers.is_empty() {
        context.final_values(entity, row, |error| error.report_later(commands))
    } else {
        Vec::new()
    };
    let logged_values = (is_logged && !witnesses.has_changed).then(|| {
        let mut bytes = Vec::new();
        for (kind, value) in &values {
            bytes.push((*kind, value.as_ref().map(|value| value.bytes.to_vec())));
        }
        bytes
    });
    let despawned = Despawned { row, id, logged_values };
    Some(FinalState { despawned, values, visibility: witnesses.visibility })
}

fn keep(entity: Entity, last: FinalState, params: &mut Recorder) {
    let now = params.p0().world.resource::<WorldClock>().now();
    let (mut despawns, mut masters) = params.p1();
    trace!(id = %last.despawned.id, %entity, "master despawned");
    masters.despawn(last.despawned.row, last.values, last.visibility, now);
    despawns.by_id.insert(last.despawned.id, entity);
    despawns.by_entity.insert(entity, last.despawned);
}

/// Forgets those that the table of masters has forgotten.
pub(crate) fn forget_old_despawns(despawns: ResMut<Despawns>, masters: Res<MasterTable>) {
    let Despawns { by_entity, by_id, .. } = despawns.into_inner();
    by_id.retain(|id, _| masters.remembers_despawn(id.0));
    by_entity.retain(|entity, despawned| by_id.get(&despawned.id) == Some(entity));
}
