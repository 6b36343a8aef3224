//! Rolls back what avian remembers of contacts: which colliders touch, and the impulses that its solver starts from.
//!
//! avian's own graphs stay as they are, since they span the world. What follows from them is set right instead, in
//! the first tick of a replay.

use std::{collections::BTreeMap, sync::Arc};

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::{prelude::*, ticks::*};

use super::avian::{collision::contact_types::ContactPoint, prelude::*};

/// How near two points with no feature ids must be to count as one, in metres. avian uses the same.
const MATCH_DISTANCE: f32 = 0.1;

/// Two colliders that touch.
struct Touch {
    colliders: [Entity; 2],
    bodies: [Option<Entity>; 2],
    has_events: bool,
    points: Vec<ContactPoint>,
}

/// By their colliders, in order.
type Touches = BTreeMap<[Entity; 2], Touch>;

#[derive(Default)]
struct Contacts {
    touches: Touches,
    started: Vec<CollisionStart>,
    ended: Vec<CollisionEnd>,
}

/// As the last tick left them. Only a rollback marks it as changed.
#[derive(Resource, Clone, Default)]
struct LastContacts(Arc<Contacts>);

/// What tells a game of contacts.
#[derive(SystemParam)]
struct Reports<'w, 's> {
    started: ResMut<'w, Messages<CollisionStart>>,
    ended: ResMut<'w, Messages<CollisionEnd>>,
    colliding: Query<'w, 's, &'static mut CollidingEntities>,
}

pub(super) fn plugin(app: &mut App) {
    let is_client = || resource_equals(Role::Client);
    let is_rolled_back = || resource_changed::<LastContacts>.and_then(is_client());
    let go_on = (restore_impulses, report_changes)
        .chain()
        .run_if(is_rolled_back())
        .after(PhysicsStepSystems::NarrowPhase)
        .before(PhysicsStepSystems::Solver)
        .ambiguous_with_all();
    app.init_resource::<LastContacts>()
        .roll_back_resource::<LastContacts>()
        .add_systems(PrepareTick, report_again.run_if(is_rolled_back()))
        .add_systems(PhysicsSchedule, go_on)
        .add_systems(FinishTick, save.run_if(is_client()));
}

fn key_of(pair: &ContactPair) -> [Entity; 2] {
    [pair.collider1.min(pair.collider2), pair.collider1.max(pair.collider2)]
}

fn touches_in(graph: &ContactGraph) -> Touches {
    let touch = |pair: &ContactPair| Touch {
        colliders: [pair.collider1, pair.collider2],
        bodies: [pair.body1, pair.body2],
        has_events: graph.get_edge_by_id(pair.contact_id).is_some_and(ContactEdge::events_enabled),
        points: pair.manifolds.iter().flat_map(|manifold| &manifold.points).copied().collect(),
    };
    let touching = graph.iter_active_touching().chain(graph.iter_sleeping_touching());
    touching.map(|pair| (key_of(pair), touch(pair))).collect()
}

impl Reports<'_, '_> {
    /// Drops the messages that wait, and has each `CollidingEntities` follow `touches`.
    fn reset(&mut self, touches: &Touches) {
        self.started.clear();
        self.ended.clear();
        for mut colliding in &mut self.colliding {
            colliding.clear();
        }
        for (one, other) in
            touches.keys().flat_map(|&[first, second]| [(first, second), (second, first)])
        {
            if let Ok(mut colliding) = self.colliding.get_mut(one) {
                colliding.insert(other);
            }
        }
    }
}

fn save(
    graph: Res<ContactGraph>,
    (mut started, mut ended): (MessageReader<CollisionStart>, MessageReader<CollisionEnd>),
    mut last: ResMut<LastContacts>,
) {
    last.bypass_change_detection().0 = Arc::new(Contacts {
        touches: touches_in(&graph),
        started: started.read().copied().collect(),
        ended: ended.read().copied().collect(),
    });
}

/// A system that runs before the physics step reads the last tick's messages. The step drops these again.
fn report_again(last: Res<LastContacts>, mut reports: Reports) {
    reports.reset(&last.0.touches);
    reports.started.write_batch(last.0.started.iter().copied());
    reports.ended.write_batch(last.0.ended.iter().copied());
}

/// avian has compared this step's contacts with those of the latest tick, and not of the one before.
fn report_changes(graph: Res<ContactGraph>, last: Res<LastContacts>, mut reports: Reports) {
    fn only_in<'a>(these: &'a Touches, others: &'a Touches) -> impl Iterator<Item = &'a Touch> {
        these
            .iter()
            .filter(|(key, touch)| touch.has_events && !others.contains_key(*key))
            .map(|(_, touch)| touch)
    }
    let touches = touches_in(&graph);
    reports.reset(&touches);
    for &Touch { colliders: [collider1, collider2], bodies: [body1, body2], .. } in
        only_in(&touches, &last.0.touches)
    {
        reports.started.write(CollisionStart { collider1, collider2, body1, body2 });
    }
    for &Touch { colliders: [collider1, collider2], bodies: [body1, body2], .. } in
        only_in(&last.0.touches, &touches)
    {
        reports.ended.write(CollisionEnd { collider1, collider2, body1, body2 });
    }
}

fn restore_impulses(
    mut graph: ResMut<ContactGraph>,
    last: Res<LastContacts>,
    metre: Res<PhysicsLengthUnit>,
) {
    for pair in graph.iter_active_touching_mut() {
        let earlier = last.0.touches.get(&key_of(pair)).map_or(&[][..], |touch| &touch.points);
        for manifold in &mut pair.manifolds {
            for point in &mut manifold.points {
                point.warm_start_normal_impulse = 0.0;
                point.warm_start_tangent_impulse = default();
            }
            manifold.match_contacts(earlier, MATCH_DISTANCE * metre.0);
        }
    }
}
