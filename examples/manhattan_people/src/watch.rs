//! Checks every replica of a town that runs in real time.

use std::{collections::VecDeque, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_cluster::Foreign;
use bevy_ambit_testing::Checker;
use manhattan_people::{
    Avatar, Walker,
    market::{Price, Purse},
};

use crate::{cli::Cli, town::Town};

/// A client that has changed server keeps replicas which that server knows nothing of, for this long.
const AFTER_A_MOVE: Duration = Duration::from_millis(1_200);

#[derive(Clone, Default)]
struct Followed {
    losses: u64,
    moves: u64,
    unchecked_until: Duration,
}

pub struct Watch {
    /// One for each server.
    pub checkers: Vec<Checker>,
    one_way: Duration,
    bots: Vec<Followed>,
    recent_frames: VecDeque<Duration>,
}

impl Watch {
    pub fn new(town: &mut Town, cli: &Cli) -> Self {
        let checker = |server: &mut World| {
            let mut checker = Checker::new(server);
            checker.watch::<Avatar>(server, default());
            checker.watch::<Purse>(server, default());
            checker.watch::<Price>(server, default());
            checker.watch::<Walker>(server, default());
            checker
        };
        Self {
            checkers: town.servers.iter_mut().map(App::world_mut).map(checker).collect(),
            one_way: cli.link(0).conditions.round_trip / 2,
            bots: vec![default(); town.bots.len()],
            recent_frames: VecDeque::new(),
        }
    }

    pub fn step(&mut self, town: &mut Town) {
        town.step();
        let time = *town.servers[0].world().resource::<Time<Real>>();
        self.recent_frames.push_front(time.delta());
        self.recent_frames.truncate(32);
        // A delayed packet is read in the first frame after its time, so a frame adds to the delay.
        let delay = self.one_way + self.recent_frames.iter().copied().max().unwrap_or_default();
        for (server, checker) in town.servers.iter_mut().map(App::world_mut).zip(&mut self.checkers)
        {
            checker.record(server);
            let mut unmatched =
                Vec::from_iter(server.query_filtered::<Entity, With<Client>>().iter(server));
            for (bot, followed) in town.bots.iter_mut().map(App::world_mut).zip(&mut self.bots) {
                let Some(client) = client_of(bot, server) else { continue };
                unmatched.retain(|other| *other != client);
                let &AmbitStats { simulated_losses, server_changes, .. } = bot.resource();
                if std::mem::replace(&mut followed.losses, simulated_losses) != simulated_losses {
                    checker.note_loss(client);
                }
                let has_moved =
                    std::mem::replace(&mut followed.moves, server_changes) != server_changes;
                if has_moved || server.get::<Away>(client).is_some() {
                    followed.unchecked_until = time.elapsed() + self.one_way + AFTER_A_MOVE;
                }
                if time.elapsed() >= followed.unchecked_until {
                    checker.check(client, bot, delay);
                }
            }
            // Until a bot has its avatar, there is no telling whose packets the lost ones were.
            unmatched.into_iter().for_each(|client| checker.note_loss(client));
        }
    }

    /// Describes each replica that differs. A bot that has joined but lacks even its own avatar counts as one.
    pub fn diverged(&self, town: &mut Town) -> Vec<String> {
        let of_bot = |bot: &mut World| {
            let mut servers = town.servers.iter().zip(&self.checkers);
            match servers
                .find_map(|(server, checker)| Some((client_of(bot, server.world())?, checker)))
            {
                Some((client, checker)) => {
                    Vec::from_iter(checker.diverged(client, bot).iter().map(|it| format!("{it:?}")))
                }
                None if *bot.resource::<Role>() == Role::Client => {
                    vec!["a bot has no avatar".into()]
                }
                None => Vec::new(),
            }
        };
        let of_bots = Vec::from_iter(town.bots.iter_mut().map(App::world_mut).flat_map(of_bot));
        [of_bots, diverged_between(&town.servers)].concat()
    }
}

/// Describes the servers' own replicas that differ from their masters.
fn diverged_between(servers: &[App]) -> Vec<String> {
    fn state(entity: EntityRef<'_>) -> impl PartialEq + std::fmt::Debug + use<> {
        (
            entity.get::<Motion>().copied(),
            entity.get::<Walker>().cloned(),
            entity.get::<Purse>().cloned(),
            entity.get::<Price>().cloned(),
        )
    }
    let all = || {
        servers
            .iter()
            .map(App::world)
            .flat_map(|it| it.resource::<NetIds>().entities().map(|entity| it.entity(entity)))
    };
    let masters = all().filter(|it| !it.contains::<Foreign>());
    let masters = std::collections::HashMap::<_, _>::from_iter(
        masters.map(|it| (it.get::<NetId>().copied(), state(it))),
    );
    let differs = |it: EntityRef| {
        let id = it.get::<NetId>().copied();
        let (replica, master) = (state(it), masters.get(&id));
        (master != Some(&replica))
            .then(|| format!("a server has {id:?} as {replica:?}, and its master is {master:?}"))
    };
    all().filter_map(differs).collect()
}

/// A bot's `Client` entity on this server, found through its avatar.
fn client_of(bot: &mut World, server: &World) -> Option<Entity> {
    let id = *bot.query_filtered::<&NetId, With<Controlled>>().iter(bot).next()?;
    Some(server.get::<ControlledBy>(server.resource::<NetIds>().entity(id)?)?.0)
}
