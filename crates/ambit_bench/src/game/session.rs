//! The game's server and its players, stepped a frame at a time.

use std::time::{Duration, Instant};

use bevy::{ecs::system::RunSystemOnce, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::prelude::*;
use fastrand::Rng;

use super::rules::{FRAME, Rules, choose};
use crate::{
    bot::{Bot, Script},
    carrier::{self, carrier},
    figures::FULL_CLIENTS,
    town::Traffic,
};

pub struct Session {
    pub server: App,
    /// The first peers are these, and the rest are bots.
    pub apps: Vec<App>,
    pub bots: Vec<Bot>,
    pub down: Traffic,
    pub up: Traffic,
    script: Script,
    /// It decides what players do, if they act.
    rng: Option<Rng>,
    now: Duration,
    frame: Duration,
}

impl Session {
    pub fn new(rules: Rules, players: usize, npcs: u32, players_act: bool) -> Self {
        let (mut server, script) = (carrier::server(rules, FRAME), Script::of(rules, true));
        rules.spawn_npcs(server.world_mut(), npcs);
        carrier(&mut server).opening.extend(0..players as u64);
        Self {
            server,
            apps: (0..FULL_CLIENTS.min(players)).map(|_| carrier::client(rules, FRAME)).collect(),
            bots: (FULL_CLIENTS..players).map(|_| Bot::new(&script)).collect(),
            down: default(),
            up: default(),
            script,
            rng: players_act.then(|| Rng::with_seed(3)),
            now: Duration::ZERO,
            frame: FRAME,
        }
    }

    pub fn set_frame(&mut self, frame: Duration) {
        self.frame = frame;
        for app in self.apps.iter_mut().chain([&mut self.server]) {
            app.insert_resource(TimeUpdateStrategy::ManualDuration(frame));
        }
    }

    /// Runs a frame of the server, then of every client. Returns the time that the server took.
    pub fn step(&mut self) -> Duration {
        self.now += self.frame;
        let started = Instant::now();
        self.server.update();
        let took = started.elapsed();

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
        let mut next_moves = || self.rng.as_mut().map_or((None, None), choose);
        for (peer, app) in (0..).zip(&mut self.apps) {
            let (turn, strike) = next_moves();
            submit(app, turn);
            submit(app, strike);
            app.update();
            carrier(app).outgoing.drain(|_, packet| send(peer, packet));
        }
        for (peer, bot) in (FULL_CLIENTS as u64..).zip(&mut self.bots) {
            let (turn, strike) = next_moves();
            turn.inspect(|turn| bot.submit(&self.script, turn, self.now));
            strike.inspect(|strike| bot.submit(&self.script, strike, self.now));
            bot.poll(&self.script, self.now, |packet| send(peer, packet));
        }
        took
    }
}

fn submit<A: Action>(client: &mut App, action: Option<A>) {
    let Some(action) = action else { return };
    let submit = |In(action): In<A>, me: Query<Entity, With<Controlled>>, mut actions: Actions| {
        if let Ok(me) = me.single() {
            actions.submit(me, action);
        }
    };
    client.world_mut().run_system_once_with(submit, action).expect("the app has Ambit's plugins");
}
