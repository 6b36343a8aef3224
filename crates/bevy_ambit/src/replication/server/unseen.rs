//! Keeps masters that change where nobody could see them from costing much.
//!
//! They are [asleep](super::sleep) although they change, and only their positions are read, when needed. When one wakes, all
//! of it counts as changed. That happens before the round in which any viewer could first see it.

use ambit_core::{masters::Row, motion::in_range, viewer::Round};
use bevy::{ecs::change_detection::Tick, prelude::*};

use super::{
    changes::{Detected, DetectionPass, WholeChanges},
    interest::{ClientRelations, Interests},
    sleep::{Asleep, Awake, LOOK_EVERY, MOST_AT_ONCE, Unseen},
    view::ClientView,
    withheld::{PendingDespawn, Unannounced},
};
use crate::{
    replication::{
        components::{MasterRow, MasterTable},
        position::Position,
    },
    shared::{
        disabling::DisablingAppExt, hooks::run_hooks, ids::NetIds, settings::AmbitSettings,
        systems::call,
    },
};

/// These masters are about to become [`Unseen`]. A hook takes out those whose changes it must hear of.
pub(crate) struct GoingUnseen(pub Vec<Entity>);

/// Exists during a round in which masters may become [`Unseen`].
pub(super) struct Sighting {
    /// The masters that viewers get wherever those are. Sorted.
    owned: Vec<Row>,
}

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<FollowedAfterPass>()
        .add_observer_for_all(wake_fully)
        .add_observer_for_all(catch_up);
}

/// Whether a master's motion and pose may be a few rounds old, since no viewer could see it.
pub fn is_unseen(master: EntityRef) -> bool {
    master.contains::<Unseen>()
}

/// Whatever wakes a sleeping master wakes an unseen one.
fn wake_fully(remove: On<Remove, Asleep>, unseen: Query<(), With<Unseen>>, mut commands: Commands) {
    if unseen.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<Unseen>();
    }
}

fn catch_up(
    remove: On<Remove, Unseen>,
    mut masters: Query<&mut MasterRow>,
    mut changes: WholeChanges,
) {
    if let Ok(mut master) = masters.get_mut(remove.entity) {
        // That has the next pass place it.
        master.set_changed();
        changes.masters.reveal(master.row);
        changes.touch_all(master.row);
    }
}

/// When the last detection pass began before the unseen masters' positions were read. A later one follows
/// systems that may have moved them.
#[derive(Resource, Default, PartialEq)]
struct FollowedAfterPass(Tick);

/// A hook reads the unseen masters' positions into the table.
pub(super) struct FollowUnseen;

/// Brings the unseen masters' positions up to date, for a round or for an action's area. Returns whether any may have
/// changed.
pub(crate) fn follow_unseen(world: &mut World) -> bool {
    let is_needed = world.resource::<MasterTable>().any_unseen() && {
        let pass = FollowedAfterPass(world.resource::<DetectionPass>().began);
        world.resource_mut::<FollowedAfterPass>().set_if_neq(pass)
    };
    if is_needed {
        run_hooks(world, FollowUnseen);
    }
    is_needed
}

pub(super) fn read_positions<P: Position>(
    _: InMut<FollowUnseen>,
    moved: Query<(Entity, &MasterRow, &P), (With<Unseen>, Changed<P>)>,
    masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    let masters = masters.into_inner();
    moved.iter().for_each(|(entity, master, at)| {
        let position = at.position();
        if !in_range(position) || !masters.move_unseen(master.row, position) {
            commands.entity(entity).try_remove::<Asleep>();
        }
    });
}

/// Before a round publishes: wakes the unseen masters that its viewers could see.
pub(super) fn wake_in_view(world: &mut World, round: Round) -> Option<Sighting> {
    follow_unseen(world);
    let masters = world.resource::<MasterTable>();
    // A cluster's other servers are told of every change.
    let is_enabled =
        masters.log.is_none() && masters.movers() > world.resource::<AmbitSettings>().exact_movers;
    // While none is unseen, only a round that looks for far masters needs to know where the viewers are.
    let is_needed = masters.any_unseen() || looks_for_far_masters(masters.rounds() + 1);
    let sighting = if is_enabled && is_needed {
        // This leaves out disabled pivots.
        Some(world.run_system_cached_with(map_views, round).expect("its data always exists"))
    } else {
        world.resource_mut::<MasterTable>().set_views(None, 0.0);
        None
    };
    call(world, wake_revealed, ());
    sighting
}

fn map_views(
    In(round): In<Round>,
    mut params: ParamSet<(
        (Query<(Entity, ClientRelations), With<ClientView>>, Interests),
        ResMut<MasterTable>,
    )>,
) -> Sighting {
    let (mut views, mut owned) = (Vec::new(), Vec::new());
    let (viewers, interests) = params.p0();
    for (client, relations) in &viewers {
        interests.with(client, relations, |interest| {
            views.extend(interest.viewpoints.iter().map(|viewpoint| viewpoint.view_box(&round)));
            owned.extend(interest.owned.iter().map(|own| own.row));
        });
    }
    let mut masters = params.p1();
    masters.set_views(Some(&views), round.stretched_look_ahead());
    owned.sort_unstable();
    for &row in &owned {
        masters.reveal(row);
    }
    Sighting { owned }
}

fn wake_revealed(mut masters: ResMut<MasterTable>, ids: Res<NetIds>, mut commands: Commands) {
    for entity in masters.take_revealed().into_iter().filter_map(|id| ids.find(id)) {
        commands.entity(entity).try_remove::<Asleep>();
    }
}

/// After a round's viewers have run, and so have let go of all that is far from them.
pub(super) fn hide_far_masters(world: &mut World, sighting: Sighting) {
    let far = world.run_system_cached_with(find_far, sighting).expect("its data always exists");
    if !far.is_empty() {
        let GoingUnseen(far) = run_hooks(world, GoingUnseen(far));
        call(world, hide, far);
    }
}

/// Not in the rounds that look for quiet masters.
fn looks_for_far_masters(round: u64) -> bool {
    round % LOOK_EVERY == LOOK_EVERY / 2
}

fn find_far(
    In(Sighting { owned }): In<Sighting>,
    awake: Query<(Entity, Ref<MasterRow>), (Awake, Without<Unannounced>, Without<PendingDespawn>)>,
    detected: Detected,
    masters: Res<MasterTable>,
    mut has_more: Local<bool>,
) -> Vec<Entity> {
    if !*has_more && !looks_for_far_masters(masters.rounds()) {
        return Vec::new();
    }
    let is_far = |row: Row| masters.is_worth_hiding(row) && owned.binary_search(&row).is_err();
    let far = awake
        .iter()
        .filter(|(_, master)| is_far(master.row) && detected.is_placed(master))
        .map(|(entity, _)| entity);
    let far = Vec::from_iter(far.take(MOST_AT_ONCE));
    *has_more = far.len() == MOST_AT_ONCE;
    far
}

fn hide(
    In(far): In<Vec<Entity>>,
    rows: Query<&MasterRow>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    masters.hide(rows.iter_many(&far).map(|master| master.row));
    commands.try_insert_batch(far.into_iter().map(|entity| (entity, (Asleep, Unseen))));
}
