//! How coins, stalls, waves and trades look.

use bevy::{prelude::*, transform::TransformSystems};
use bevy_ambit::prelude::*;
use bevy_egui::{
    EguiContexts, EguiPrimaryContextPass,
    egui::{self, Align2, Color32, FontId},
};
use manhattan_people::{
    Avatar, City, Errand, NobodyNear, PriceRose,
    market::{Buy, Coin, Price, Purse, Sell, TRADE_PRICE, Waves},
};

const GOLD: Color = Color::srgb_u8(255, 205, 70);
const AWNING: Color = Color::srgb_u8(205, 75, 70);
const WAVE_SECONDS: f32 = 1.5;
const NOTICE_SECONDS: f32 = 3.0;

pub fn plugin(app: &mut App) {
    app.init_resource::<Notice>()
        .init_resource::<Offer>()
        .add_observer(|offer: On<ActionProposed<Sell>>, mut open: ResMut<Offer>| {
            open.0 = Some(Dialog {
                exchange: offer.exchange,
                seller: offer.actor,
                buyer: offer.action.0,
                confirmed: false,
            });
        })
        .add_observer(
            |ended: On<ExchangeEnded>, mut open: ResMut<Offer>, mut notice: ResMut<Notice>| {
                open.0.take_if(|dialog| dialog.exchange == ended.exchange);
                notice.post(
                    ended
                        .result
                        .as_ref()
                        .map_or_else(|why| format!("No trade: {why}."), |()| "Traded.".into()),
                );
            },
        )
        .add_observer(|_: On<Disconnected>, mut open: ResMut<Offer>| open.0 = None)
        .add_observer(|done: On<ActionResolved<Buy>>, mut notice: ResMut<Notice>| {
            match &done.outcome {
                Outcome::Rejected(why) => notice.post(format!("Not bought: {why}.")),
                _ => notice.post("Bought an apple.".into()),
            }
        })
        .add_observer(
            |done: On<ActionResolved<Sell>>, open: Res<Offer>, mut notice: ResMut<Notice>| {
                // A second offer is refused because of the open one, which is not over.
                if let (Outcome::Rejected(why), None) = (&done.outcome, &open.0) {
                    notice.post(format!("No trade: {why}."));
                }
            },
        )
        .add_observer(|_: On<PriceRose>, mut notice: ResMut<Notice>| {
            notice.post("Not bought: the price has just risen.".into());
        })
        .add_observer(|nobody: On<NobodyNear>, mut notice: ResMut<Notice>| {
            notice.post(
                if nobody.0 == Errand::Buy {
                    "Walk up to a red stall first."
                } else {
                    "Walk up to someone first."
                }
                .into(),
            );
        })
        .add_systems(PostUpdate, (dress, notice_waves).before(TransformSystems::Propagate))
        .add_systems(EguiPrimaryContextPass, (label_the_world, show_notice, show_offer));
}

#[derive(Resource, Default)]
struct Notice {
    text: String,
    seconds_left: f32,
}

impl Notice {
    fn post(&mut self, text: String) {
        *self = Self { text, seconds_left: NOTICE_SECONDS };
    }
}

/// A purse is locked by its trade, so there is never more than one.
#[derive(Resource, Default)]
struct Offer(Option<Dialog>);

struct Dialog {
    exchange: ExchangeId,
    seller: Entity,
    buyer: Entity,
    confirmed: bool,
}

#[derive(Component)]
struct Waving {
    count: u32,
    until: f32,
}

fn dress(
    new: Query<(Entity, Has<Coin>), Or<(Added<Coin>, Added<Price>)>>,
    city: Res<Shared<City>>,
    mut commands: Commands,
) {
    for (entity, is_coin) in &new {
        let (color, size, turn) =
            if is_coin { (GOLD, Vec2::splat(0.9), 45_f32) } else { (AWNING, vec2(3.6, 2.8), 0.0) };
        let at = Transform::from_xyz(0.0, 0.0, -3.0)
            .with_rotation(Quat::from_rotation_z(turn.to_radians()));
        commands
            .entity(entity)
            .insert(Visibility::default())
            .with_child((Sprite::from_color(color, size * city.avatar_radius()), at));
    }
}

fn notice_waves(
    people: Query<(Entity, &Waves, Option<&Waving>), Changed<Waves>>,
    time: Res<Time>,
    mut commands: Commands,
) {
    for (entity, waves, known) in &people {
        // The count that it comes into view with is old news.
        let is_new = known.is_some_and(|known| known.count != waves.0);
        let until = if is_new { time.elapsed_secs() + WAVE_SECONDS } else { 0.0 };
        commands.entity(entity).insert(Waving { count: waves.0, until });
    }
}

fn label_the_world(
    mut contexts: EguiContexts,
    camera: Single<(&Camera, &GlobalTransform)>,
    stalls: Query<(&GlobalTransform, &Price)>,
    people: Query<(&GlobalTransform, &Waving)>,
    time: Res<Time>,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let painter = context.layer_painter(egui::LayerId::background());
    let label = |at: &GlobalTransform, lift: f32, text: String| {
        if let Ok(at) = camera.0.world_to_viewport(camera.1, at.translation()) {
            painter.text(
                egui::pos2(at.x, at.y - lift),
                Align2::CENTER_CENTER,
                text,
                FontId::proportional(13.0),
                Color32::WHITE,
            );
        }
    };
    stalls.iter().for_each(|(at, price)| label(at, 0.0, price.0.to_string()));
    people
        .iter()
        .filter(|(_, waving)| time.elapsed_secs() < waving.until)
        .for_each(|(at, _)| label(at, 20.0, "Hello!".into()));
}

fn show_notice(mut contexts: EguiContexts, mut notice: ResMut<Notice>, time: Res<Time>) {
    notice.seconds_left -= time.delta_secs();
    if let Some(context) = contexts.ctx_mut().ok().filter(|_| notice.seconds_left > 0.0) {
        egui::Area::new("notice".into())
            .anchor(Align2::LEFT_TOP, [10.0, 10.0])
            .interactable(false)
            .show(context, |ui| {
                super::controls::card(ui, |ui| _ = ui.colored_label(Color32::WHITE, &notice.text));
            });
    }
}

fn show_offer(
    mut contexts: EguiContexts,
    mut offer: ResMut<Offer>,
    people: Query<(&Avatar, &Purse, Has<Controlled>)>,
    keys: Res<ButtonInput<KeyCode>>,
    mut actions: Actions,
) {
    let (Ok(context), Some(dialog)) = (contexts.ctx_mut(), &mut offer.0) else { return };
    let describe = |entity| match people.get(entity) {
        Ok((avatar, purse, is_you)) => {
            let name = if is_you { "you".into() } else { format!("person {}", avatar.number) };
            format!("{name} (coins {}, apples {})", purse.coins, purse.apples)
        }
        Err(_) => "someone out of sight".into(),
    };
    let window = egui::Window::new("Trade")
        .anchor(Align2::LEFT_TOP, [10.0, 60.0])
        .collapsible(false)
        .resizable(false);
    window.show(context, |ui| {
        ui.visuals_mut().override_text_color = Some(Color32::from_gray(220));
        ui.label(format!(
            "One apple for {TRADE_PRICE} coins\nSeller: {}\nBuyer: {}",
            describe(dialog.seller),
            describe(dialog.buyer)
        ));
        ui.horizontal(|ui| {
            if dialog.confirmed {
                ui.label("Waiting for the other…");
            } else if ui.button("Confirm (Y)").clicked() || keys.just_pressed(KeyCode::KeyY) {
                dialog.confirmed = true;
                actions.confirm(dialog.exchange);
            }
            if ui.button("Decline (N)").clicked() || keys.just_pressed(KeyCode::KeyN) {
                actions.decline(dialog.exchange);
            }
        });
    });
}
