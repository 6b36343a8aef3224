//! Turns a player's or a bot's wishes into the market's actions.

use std::time::Duration;

use bevy::{ecs::entity::EntityHashMap, prelude::*};
use bevy_ambit::prelude::*;

use crate::{
    Avatar, Steering,
    market::{Buy, COIN_REACH, Coin, DEALING_REACH, PickUp, Price, Purse, Sell, TRADE_PRICE, Wave},
};

/// How often an avatar looks around for something to do.
const GLANCE: Duration = Duration::from_millis(100);
/// How long a new price takes to reach the screen and be read. A key pressed sooner was meant for the
/// price before.
const READING_TIME: Duration = Duration::from_millis(250);

/// Something to do once, with whatever is nearest.
#[derive(Message, Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for its action")]
pub enum Errand {
    Wave,
    Buy,
    Sell,
}

/// Triggered when an [`Errand`] has nobody within reach.
#[derive(Event)]
pub struct NobodyNear(pub Errand);

/// Triggered when nothing is bought, because the price has risen since it was last on the screen.
#[derive(Event)]
pub struct PriceRose;

/// Each stall's latest price, and when the player can first have read it if it has risen.
#[derive(Resource, Default)]
struct PriceTags(EntityHashMap<(u32, Duration)>);

/// Marks an app whose trades are answered without asking a person.
#[derive(Resource)]
pub struct Bot;

pub(crate) fn plugin(app: &mut App) {
    app.add_message::<Errand>()
        .init_resource::<PriceTags>()
        .add_observer(answer_as_a_bot)
        .add_systems(Update, (watch_prices, glance, run_errands).chain().run_if(playing));
}

fn nearest<'a>(
    among: impl IntoIterator<Item = (Entity, &'a Motion)>,
    to: &Motion,
    reach: f32,
    time: Duration,
) -> Option<Entity> {
    let distances = among
        .into_iter()
        .map(|(entity, at)| (at.position_at(time).distance(to.position_at(time)), entity));
    distances
        .filter(|(distance, _)| *distance <= reach)
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, entity)| entity)
}

fn watch_prices(
    prices: Query<(Entity, &Price), Changed<Price>>,
    mut gone: RemovedComponents<Price>,
    time: Res<Time<Real>>,
    mut tags: ResMut<PriceTags>,
) {
    for stall in gone.read() {
        tags.0.remove(&stall);
    }
    for (stall, price) in &prices {
        let (known, read_at) = tags.0.entry(stall).or_insert((price.0, Duration::ZERO));
        if price.0 > *known {
            *read_at = time.elapsed() + READING_TIME;
        }
        *known = price.0;
    }
}

/// Every walker picks up the coins that it passes, and a bot has whims besides.
fn glance(
    own: Single<(Entity, &Motion, &Purse), With<Controlled>>,
    coins: Query<(Entity, &Motion), With<Coin>>,
    clock: Res<WorldClock>,
    mut steering: ResMut<Steering>,
    (mut next, bot): (Local<Duration>, Option<Res<Bot>>),
    mut errands: MessageWriter<Errand>,
    mut actions: Actions,
) {
    if clock.now() < *next || bot.is_some() && matches!(*steering, Steering::Stand) {
        return;
    }
    *next = clock.now() + GLANCE;
    let (avatar, motion, purse) = *own;
    if let Some(coin) = nearest(coins, motion, COIN_REACH, clock.frame_start()) {
        actions.submit(avatar, PickUp(coin));
    }
    if let Steering::Wander(rng) = &mut *steering {
        errands.write_batch(match rng.u8(..100) {
            0 => Some(Errand::Wave),
            1..12 if purse.coins >= 5 => Some(Errand::Buy),
            12..14 if purse.apples > 0 => Some(Errand::Sell),
            _ => None,
        });
    }
}

fn run_errands(
    own: Single<(Entity, &Motion), With<Controlled>>,
    stalls: Query<(Entity, &Motion), With<Price>>,
    people: Query<(Entity, &Motion), (With<Avatar>, Without<Controlled>)>,
    clock: Res<WorldClock>,
    tags: Res<PriceTags>,
    real_time: Res<Time<Real>>,
    mut errands: MessageReader<Errand>,
    mut actions: Actions,
    mut commands: Commands,
) {
    let ((avatar, motion), time) = (*own, clock.frame_start());
    let is_unread = |stall: Entity| {
        tags.0.get(&stall).is_some_and(|(_, read_at)| real_time.elapsed() < *read_at)
    };
    for &errand in errands.read() {
        let done = match errand {
            Errand::Wave => Some(actions.submit(avatar, Wave)),
            Errand::Buy => match nearest(stalls, motion, DEALING_REACH, time) {
                // `Buy` agrees to the replica's price, which is not yet the one that was shown.
                Some(stall) if is_unread(stall) => {
                    commands.trigger(PriceRose);
                    continue;
                }
                stall => stall.map(|stall| actions.submit(avatar, Buy(stall))),
            },
            Errand::Sell => nearest(people, motion, DEALING_REACH, time)
                .map(|buyer| actions.submit(avatar, Sell(buyer))),
        };
        if done.is_none() {
            commands.trigger(NobodyNear(errand));
        }
    }
}

/// A bot buys whenever it can pay.
fn answer_as_a_bot(
    offer: On<ActionProposed<Sell>>,
    _: If<Res<Bot>>,
    own: Single<(Entity, &Purse), With<Controlled>>,
    mut actions: Actions,
) {
    let (avatar, purse) = *own;
    if offer.actor == avatar || purse.coins >= TRADE_PRICE {
        actions.confirm(offer.exchange)
    } else {
        actions.decline(offer.exchange)
    }
}
