//! Traders, each a whole client app.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_testing::headless_app;
use fastrand::Rng;

use crate::{
    Fallible,
    traders::{FRAME, Give, Goods},
};

/// How long anything that should take a moment may take.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// What one player has been told of its exact gifts.
#[derive(Resource, Default)]
pub struct Told {
    pub confirmed: Vec<u32>,
    pub rejected: Vec<u32>,
    pub waiting: u32,
}

pub struct Crowd {
    pub apps: Vec<App>,
    pub rng: Rng,
    last_receipt: u32,
}

impl Crowd {
    pub fn new(players: u64, game: fn(&mut App)) -> Self {
        let note = |it: On<ActionResolved<Give<true>>>, mut told: ResMut<Told>| {
            told.waiting -= 1;
            let list = if it.outcome == Outcome::Confirmed {
                &mut told.confirmed
            } else {
                &mut told.rejected
            };
            list.push(it.action.receipt);
        };
        let player = |_| {
            headless_app(|app| _ = app.add_plugins(game).init_resource::<Told>().add_observer(note))
        };
        Self { apps: (0..players).map(player).collect(), rng: Rng::with_seed(1), last_receipt: 0 }
    }

    pub fn told(&self) -> impl ExactSizeIterator<Item = &Told> {
        self.apps.iter().map(|app| app.world().resource())
    }

    pub fn confirmed(&self) -> usize {
        self.told().map(|told| told.confirmed.len()).sum()
    }

    pub fn all_are(&self, role: Role) -> bool {
        self.apps.iter().all(|app| *app.world().resource::<Role>() == role)
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        for app in &mut self.apps {
            app.world_mut().resource_mut::<AmbitSettings>().timeout = timeout;
        }
    }

    pub fn dial(&mut self, servers: &[SocketAddr], key: &TokenKey) {
        self.set_timeout(PATIENCE);
        for (id, app) in (0..).zip(&mut self.apps) {
            // The time that it has been idle for must not count as the server's silence.
            app.update();
            app.world_mut().commands().connect(key.issue(
                PlayerId(id),
                servers[id as usize % servers.len()],
                PATIENCE,
            ));
            app.world_mut().flush();
        }
    }

    pub fn give(&mut self, player: usize) {
        let world = self.apps[player].world_mut();
        let mut avatars = world.query_filtered::<(Entity, Has<Controlled>), With<Goods>>();
        let (own, others): (Vec<_>, Vec<_>) = avatars.iter(world).partition(|avatar| avatar.1);
        let (Some(&(actor, _)), Some((to, _))) = (own.first(), self.rng.choice(others)) else {
            return;
        };
        let is_exact = world.resource::<Told>().waiting == 0 && self.rng.u8(..4) > 0;
        world.resource_mut::<Told>().waiting += u32::from(is_exact);
        self.last_receipt += 1;
        let receipt = self.last_receipt;
        let submit = move |mut actions: Actions| match is_exact {
            true => _ = actions.submit(actor, Give::<true> { to, receipt }),
            false => _ = actions.submit(actor, Give::<false> { to, receipt }),
        };
        world.run_system_once(submit).expect("its data always exists");
    }

    pub fn run_until(
        &mut self,
        trading: bool,
        what: &str,
        done: impl Fn(&Self, Duration) -> bool,
    ) -> Fallible<()> {
        let started = Instant::now();
        while !done(self, started.elapsed()) {
            if started.elapsed() > PATIENCE {
                return Err(format!("gave up waiting for {what}").into());
            }
            if trading {
                let player = self.rng.usize(..self.apps.len());
                self.give(player);
            }
            self.apps.iter_mut().for_each(App::update);
            std::thread::sleep(FRAME);
        }
        Ok(())
    }
}
