//! A server and its clients, stepped a round at a time.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::{Store, prelude::*};

use crate::{
    bot::{Bot, Script},
    carrier::{self, carrier},
    figures::{FULL_CLIENTS, WARM_UP_ROUNDS},
    walk::{ROUND, Spot, Walk, ZONES},
};

/// What IPv4, UDP and netcode add to a packet: 28 bytes, a prefix, a sequence number and a MAC.
const HEADER_BYTES: u64 = 28 + 1 + 2 + 16;

#[derive(Default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Traffic {
    pub fn count(&mut self, packet: &[u8]) {
        self.packets += 1;
        self.bytes += packet.len() as u64 + HEADER_BYTES;
    }
}

pub struct Town {
    pub server: App,
    /// The first peers are these, and the rest are bots.
    pub apps: Vec<App>,
    pub bots: Vec<Bot>,
    script: Script,
    now: Duration,
    pub down: Traffic,
    pub up: Traffic,
}

impl Town {
    /// Starts them, and runs until all have joined and warmed up.
    pub fn new(walk: Walk, players: u32, scenery: u32, file: Option<PathBuf>) -> Self {
        let game = move |app: &mut App| {
            app.add_plugins(walk);
            if let Some(file) = &file {
                app.add_plugins(StorePlugin::file(file))
                    .persist_position::<Transform>()
                    .add_observer(|it: On<Add, Pivot>, mut commands: Commands| {
                        _ = commands.entity(it.entity).insert(Persistent)
                    });
            }
        };
        let mut server = carrier::server(game, ROUND);
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..scenery {
            let at = vec2(-2.0 * ZONES[2].0 - rng.f32() * walk.side, rng.f32() * walk.side);
            let mut prop =
                server.world_mut().spawn((Replicated, Transform::from_xyz(at.x, at.y, 0.0)));
            if !walk.reckoning {
                prop.insert(Spot(at));
            }
        }
        let (players, script) = (players as usize, Script::of(walk, walk.reckoning));
        carrier(&mut server).opening.extend(0..players as u64);
        let mut town = Self {
            server,
            apps: (0..FULL_CLIENTS.min(players)).map(|_| carrier::client(walk, ROUND)).collect(),
            bots: (FULL_CLIENTS..players).map(|_| Bot::new(&script)).collect(),
            script,
            now: Duration::ZERO,
            down: default(),
            up: default(),
        };
        // Joining takes a few rounds, and a client's clock settles in eight more.
        (0..10 + WARM_UP_ROUNDS).for_each(|_| _ = town.round());
        assert!(town.bots.iter().all(|bot| bot.joined), "not every bot has joined");
        (town.down, town.up) = default();
        town
    }

    /// Runs a frame of the server, then of every client. Returns the time that the server took.
    pub fn round(&mut self) -> Duration {
        self.now += ROUND;
        let started = Instant::now();
        self.server.update();
        let took = started.elapsed();
        // In real time the writer would have the rest of the round.
        assert!(
            Store::wait(self.server.world_mut(), Duration::from_secs(30)),
            "the disk has failed"
        );

        let post = carrier(&mut self.server);
        post.outgoing.drain(|peer, packet| {
            self.down.count(packet);
            match (peer as usize).checked_sub(FULL_CLIENTS) {
                Some(bot) => self.bots[bot].receive(&self.script, packet, self.now),
                None => carrier(&mut self.apps[peer as usize]).incoming.push(0, packet),
            }
        });
        let mut send = |peer, packet: &[u8]| {
            self.up.count(packet);
            post.incoming.push(peer, packet);
        };
        for (peer, app) in (0..).zip(&mut self.apps) {
            app.update();
            carrier(app).outgoing.drain(|_, packet| send(peer, packet));
        }
        for (peer, bot) in (FULL_CLIENTS as u64..).zip(&mut self.bots) {
            bot.poll(&self.script, self.now, |packet| send(peer, packet));
        }
        took
    }

    pub fn stats(&self) -> &AmbitStats {
        self.server.world().resource()
    }
}
