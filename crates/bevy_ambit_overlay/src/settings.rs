//! The resource through which a game controls the overlay.

use bevy::prelude::*;

/// The overlay's state, which a game may change.
#[derive(Resource, Debug, Reflect)]
#[reflect(Resource, Debug, Default)]
#[non_exhaustive]
pub struct Overlay {
    /// Whether it is shown. Default: true.
    pub visible: bool,
    /// The key that shows and hides it. Default: F1.
    pub key: KeyCode,
    /// The camera to draw through. With `None`, or while that one is gone or inactive, it is the active
    /// camera that renders first to a window, the primary one if possible.
    pub camera: Option<Entity>,
}

impl Default for Overlay {
    fn default() -> Self {
        Self { visible: true, key: KeyCode::F1, camera: None }
    }
}

pub(crate) fn toggle(keys: Res<ButtonInput<KeyCode>>, mut overlay: ResMut<Overlay>) {
    if keys.just_pressed(overlay.key) {
        overlay.visible = !overlay.visible;
    }
}

pub(crate) fn is_visible(overlay: Res<Overlay>) -> bool {
    overlay.visible
}
