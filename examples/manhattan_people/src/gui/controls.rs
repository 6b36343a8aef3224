//! The keys that steer, and the card that lists them.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::Transports};
use bevy_egui::{
    EguiContexts, EguiPrimaryContextPass,
    egui::{self, Align2, Color32, RichText},
    input::EguiWantsInput,
};
use manhattan_people::{Errand, Heading, Steering, market::Purse};

pub fn plugin(app: &mut App) {
    app.init_resource::<Ending>()
        .add_observer(|ended: On<Disconnected>, mut ending: ResMut<Ending>| {
            ending.0 = Some(ended.reason.clone())
        })
        .add_observer(|_: On<Connected>, mut ending: ResMut<Ending>| ending.0 = None)
        .add_systems(PreUpdate, read_keys.after(bevy::input::InputSystems))
        .add_systems(EguiPrimaryContextPass, show_card);
}

#[derive(Resource, Default)]
struct Ending(Option<DisconnectReason>);

fn heading_of(key: &KeyCode) -> Option<Heading> {
    match key {
        KeyCode::KeyW | KeyCode::ArrowUp => Some(Heading::North),
        KeyCode::KeyD | KeyCode::ArrowRight => Some(Heading::East),
        KeyCode::KeyS | KeyCode::ArrowDown => Some(Heading::South),
        KeyCode::KeyA | KeyCode::ArrowLeft => Some(Heading::West),
        _ => None,
    }
}

/// Of the keys held, the last one pressed steers. A tap within one frame counts too.
fn read_keys(
    keys: Res<ButtonInput<KeyCode>>,
    egui: Res<EguiWantsInput>,
    mut held: Local<Vec<KeyCode>>,
    mut steering: ResMut<Steering>,
    mut errands: MessageWriter<Errand>,
) {
    held.retain(|key| keys.pressed(*key));
    if !egui.wants_keyboard_input() {
        held.extend(keys.get_just_pressed());
        let bindings = [
            (KeyCode::KeyE, Errand::Wave),
            (KeyCode::KeyB, Errand::Buy),
            (KeyCode::KeyT, Errand::Sell),
        ];
        errands.write_batch(
            bindings
                .into_iter()
                .filter(|(key, _)| keys.just_pressed(*key))
                .map(|(_, errand)| errand),
        );
    }
    *steering = held.iter().rev().find_map(heading_of).map_or(Steering::Stand, Steering::Towards);
}

/// A dark panel for text over the streets.
pub fn card(ui: &mut egui::Ui, contents: impl FnOnce(&mut egui::Ui)) {
    egui::Frame::new().fill(Color32::from_black_alpha(190)).corner_radius(6).inner_margin(9).show(
        ui,
        |ui| {
            ui.visuals_mut().override_text_color = Some(Color32::from_gray(195));
            ui.style_mut().wrap_mode = Some(egui::TextWrapMode::Extend);
            contents(ui);
        },
    );
}

fn show_card(
    mut contexts: EguiContexts,
    purse: Option<Single<&Purse, With<Controlled>>>,
    ending: Res<Ending>,
    transports: Transports,
) {
    let Ok(context) = contexts.ctx_mut() else { return };
    let area = egui::Area::new("card".into())
        .anchor(Align2::LEFT_BOTTOM, [10.0, -10.0])
        .interactable(false);
    area.show(context, |ui| {
        card(ui, |ui| {
            ui.label(RichText::new("Manhattan People").size(17.0).color(Color32::WHITE));
            if let Some(transport) = transports.to_server() {
ui.weak(format!("over {}", transport.name));
}
match (&ending.0, purse) {
                (Some(reason), _) => ui.colored_label(Color32::LIGHT_RED, format!("Disconnected: {reason}.")),
                (None, None) => ui.label("Connecting…"),
                (None, Some(purse)) => {
                    ui.colored_label(Color32::GOLD, format!("Coins {} · Apples {}", purse.coins, purse.apples));
                    ui.label("WASD or arrows: walk\nE: wave · B: buy · T: trade\nDrag: pan · Wheel: zoom\nC: centre · F1: overlay")
                }
            };
        });
    });
}
