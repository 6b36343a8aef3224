//! Monsters: the loot that they drop, and what clients learn of their deaths.

use bevy::{
    ecs::{entity_disabling::Disabled, system::RunSystemOnce},
    prelude::*,
};
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{Player, Rules, SIGHT, components::*, ledger, stamp};
use crate::{
    ledger::{Attribute, SharedLedger, Value, Vanishing},
    plan::{Kind, Switch},
};

/// Added to a monster's id to give its loot's.
const LOOT_IDS: u16 = 1_000;
/// How much nearer a player who has just turned back is on its client than on its server.
const TURNING_ROOM: f32 = 5.0;

#[derive(Serialize, Deserialize)]
struct Slain {
    monster: Entity,
    id: u16,
}

impl NetMessage for Slain {
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.monster = mapper.get_mapped(self.monster);
    }
}

pub fn plugin(app: &mut App) {
    app.add_server_message::<Slain>().add_systems(Last, hear_of_deaths);
    if app.world().resource::<Rules>().has(Switch::Loot) {
        app.add_observer(drop_loot);
    }
    if app.world().resource::<Rules>().has(Switch::LastWords) {
        app.add_observer(note_vanishing).add_systems(Last, note_far_monsters);
    }
}

/// Call it just before despawning the monster.
pub fn slay(world: &mut World, monster: Entity) {
    let id = world.get::<Tag>(monster).expect("monsters are tagged").id;
    if world.resource::<Rules>().has(Switch::Loot) {
        // Recorded here and not by the observer, so that the ledger expects no other loot.
        let stamp = stamp(world, Level::Medium);
        ledger(world).kinds.insert(id + LOOT_IDS, Kind::Loot);
        ledger(world).write(stamp, id + LOOT_IDS, Attribute::Existence, Value::Present);
    }
    if world.resource::<Rules>().has(Switch::LastWords) {
        world.entity_mut(monster).insert(Health(0));
        let send =
            move |mut post: Post| post.to_clients(To::Seeing(monster), Slain { monster, id });
        world.run_system_once(send).expect("the app has Ambit's plugins");
    }
}

fn drop_loot(
    despawn: On<Despawn, Health>,
    monsters: Query<(&Tag, &Transform), With<Owned>>,
    mut commands: Commands,
) {
    if let Ok((monster, place)) = monsters.get(despawn.entity) {
        let tag = Tag { id: monster.id + LOOT_IDS, kind: Kind::Loot, owner: None };
        let place = Transform::from_translation(place.translation.with_y(tag.height()));
        commands.spawn((Persistent, tag, place));
    }
}

fn note_vanishing(
    despawn: On<Despawn, Health>,
    monsters: Query<(&Tag, &Transform, Option<&Health>), Allow<Disabled>>,
    eyes: Query<&Transform, (With<Pivot>, With<Controlled>, Without<ChildOf>)>,
    role: Res<Role>,
    player: Res<Player>,
    ledger: Res<SharedLedger>,
) {
    if role.is_playing()
        && let Ok((tag, place, health)) = monsters.get(despawn.entity)
        && eyes.iter().any(|eye| eye.translation.distance(place.translation) < SIGHT / 2.0)
    {
        let mut ledger = ledger.lock();
        let (frame, health) = (ledger.frame, health.map(|health| health.0));
        ledger.note(format_args!("player {} sees {} go with health {health:?}", player.0, tag.id));
        ledger.vanishings.push(Vanishing { player: player.0, id: tag.id, frame, health });
    }
}

fn note_far_monsters(
    monsters: Query<(&Tag, &Transform), With<Health>>,
    eyes: Query<&Transform, (With<Pivot>, With<Controlled>, Without<ChildOf>)>,
    player: Res<Player>,
    ledger: Res<SharedLedger>,
) {
    for (tag, place) in &monsters {
        if eyes.iter().any(|eye| eye.translation.distance(place.translation) > SIGHT - TURNING_ROOM)
        {
            let mut ledger = ledger.lock();
            let frame = ledger.frame;
            ledger.last_far.insert((player.0, tag.id), frame);
        }
    }
}

fn hear_of_deaths(
    mut deaths: MessageReader<FromServer<Slain>>,
    player: Res<Player>,
    ledger: Res<SharedLedger>,
) {
    for death in deaths.read().filter(|death| death.monster == Entity::PLACEHOLDER) {
        ledger.lock().nameless_deaths.push((player.0, death.id));
    }
}
