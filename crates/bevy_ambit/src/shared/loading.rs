//! Whether components are coming and going for a cause that is no event in the game.

use bevy::prelude::*;

/// What [`loading_or_moving`] reads.
#[derive(Resource, Default)]
pub struct Loading(pub(crate) bool);

/// A run condition for observers. It is true on a server while Ambit adds or removes components for
/// a cause that is no event in the game: an entity is loaded from a store or unloaded, it changes
/// server, or it is another server's and its replica here changes.
///
/// An `Add` observer that counts or pays for a new entity needs it, or it runs again each time.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::{loading_or_moving, prelude::*}};
/// # #[derive(Component)] struct Monster;
/// # fn count_birth(_: On<Add, Monster>) {}
/// # App::new()
/// .add_observer(count_birth.run_if(serving.and_then(not(loading_or_moving))));
/// ```
pub fn loading_or_moving(loading: Res<Loading>) -> bool {
    loading.0
}
