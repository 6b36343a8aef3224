//! Numbered reliable messages, both ways.

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Player, Session, ledger, players::client_of};
use crate::ledger::SharedLedger;

#[derive(Serialize, Deserialize)]
struct Note(u32);

impl NetMessage for Note {}

pub fn plugin(app: &mut App) {
    app.add_server_message::<Note>().add_client_message::<Note>().add_systems(Last, hear);
}

pub fn say(world: &mut World, is_last: bool) {
    let number = ledger(world).send(world.resource::<Player>().0, true, is_last);
    let send = move |mut post: Post| post.to_server(Note(number));
    world.run_system_once(send).expect("the app has Ambit's plugins");
}

/// Returns `None` if this server does not have the player.
pub fn tell(world: &mut World, player: u8, is_last: bool) -> Option<()> {
    let client = client_of(world, player)?;
    if ledger(world).online.get(&player) != Some(&true) {
        return None;
    }
    let number = ledger(world).send(player, false, is_last);
    let send = move |mut post: Post| post.to_clients(To::Client(client), Note(number));
    world.run_system_once(send).ok()
}

fn hear(
    mut from_server: MessageReader<FromServer<Note>>,
    mut from_clients: MessageReader<FromClient<Note>>,
    ledger: Res<SharedLedger>,
    session: Res<Session>,
) {
    for note in from_server.read() {
        ledger.lock().hear(note.message.0, None);
    }
    for note in from_clients.read() {
        ledger.lock().hear(note.message.0, Some(session.0));
    }
}
