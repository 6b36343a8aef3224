//! An app for tests.

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*};
use bevy_ambit::AmbitPlugins;

/// An app with no window, Ambit's plugins and whatever `game` adds, ready for `App::update`.
///
/// Its systems run on the calling thread: that is repeatable, and for many small apps it is faster. Add a game's
/// systems in `game`, since a schedule that is first used afterwards gets Bevy's default executor.
pub fn headless_app(game: impl FnOnce(&mut App)) -> App {
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, AmbitPlugins));
    game(&mut app);
    app.finish();
    app.cleanup();
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    app
}
