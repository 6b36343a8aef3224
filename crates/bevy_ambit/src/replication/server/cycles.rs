//! Breaks the cycles that a game makes in its hierarchies.

use bevy::{ecs::entity::EntityHashSet, prelude::*};

use crate::{
    replication::components::Replicated,
    shared::{
        disabling::DisablingAppExt,
        error::AmbitError,
        hierarchy::ancestors,
        role::{Role, serving},
        schedule::AmbitSystems,
    },
};

/// The entities that have been given a parent in this frame, while they had children. Latest last.
#[derive(Resource, Default)]
struct Reparented(Vec<Entity>);

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Reparented>().add_observer_for_all(note_new_parent).add_systems(
        PostUpdate,
        break_cycles
            .run_if((|reparented: Res<Reparented>| !reparented.0.is_empty()).and_then(serving))
            .before(AmbitSystems::DetectChanges),
    );
}

fn note_new_parent(
    insert: On<Insert, ChildOf>,
    parents: Query<(), With<Children>>,
    role: Res<Role>,
    mut reparented: ResMut<Reparented>,
) {
    if role.is_serving() && parents.contains(insert.entity) {
        reparented.0.push(insert.entity);
    }
}

/// A cycle has no root, and so no place in the world. It may last until the end of the frame, since
/// swapping a parent and its child takes two steps.
fn break_cycles(mut params: ParamSet<(ResMut<Reparented>, &World)>, mut commands: Commands) {
    let reparented = std::mem::take(&mut params.p0().0);
    let world = params.p1();
    let mut checked = EntityHashSet::new();
    for entity in reparented.into_iter().rev() {
        if !checked.insert(entity) {
            continue;
        }
        let above = ancestors(world, entity);
        let top_parent = above.last().and_then(|top| world.get::<ChildOf>(*top));
        let is_replicated = |member: &Entity| world.get::<Replicated>(*member).is_some();
        if top_parent.map(ChildOf::parent) == Some(entity)
            && above.iter().chain([&entity]).any(is_replicated)
        {
            checked.extend(above);
            commands.entity(entity).try_remove::<ChildOf>();
            AmbitError::ParentCycle { entity }.report_later(&mut commands);
        }
    }
}
