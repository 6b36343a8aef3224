//! Which of the game's cameras the overlay looks through, and which one paints it.
//!
//! bevy_egui gives its primary context to the first camera that it sees, and never to another. So
//! the overlay places the context itself, and moves it when that camera no longer shows it.

use bevy::{
    camera::RenderTarget, ecs::entity_disabling::Disabled, prelude::*, window::PrimaryWindow,
};
use bevy_egui::{
    EguiContext, EguiGlobalSettings, EguiPreUpdateSet, EguiSchedule, EguiStartupSet,
    PrimaryEguiContext,
};

use crate::settings::Overlay;

pub(crate) fn plugin(app: &mut App) {
    app.world_mut().resource_mut::<EguiGlobalSettings>().auto_create_primary_context = false;
    app.init_resource::<ViewCamera>()
        .add_observer(yield_primary_context)
        .add_systems(PreStartup, follow_cameras.before(EguiStartupSet::InitContexts))
        .add_systems(PreUpdate, follow_cameras.before(EguiPreUpdateSet::InitContexts));
}

/// The camera through which positions in the world are projected.
#[derive(Resource, Default)]
pub(crate) struct ViewCamera(pub Option<Entity>);

/// A camera that got its egui context from the overlay, and not from the game.
#[derive(Component)]
struct OverlayContext;

/// An active camera that renders to a window.
struct Screen<'a> {
    entity: Entity,
    camera: &'a Camera,
    window: Entity,
    /// Whether the game has an egui context of its own on it.
    is_taken: bool,
}

fn follow_cameras(
    cameras: Query<(Entity, &Camera, &RenderTarget, Has<EguiContext>, Has<OverlayContext>)>,
    holders: Query<(Entity, Has<OverlayContext>), (With<PrimaryEguiContext>, Allow<Disabled>)>,
    primary_window: Query<Entity, With<PrimaryWindow>>,
    overlay: Res<Overlay>,
    mut view: ResMut<ViewCamera>,
    mut commands: Commands,
) {
    let primary_window = primary_window.single().ok();
    let mut screens = Vec::new();
    for (entity, camera, target, has_context, is_ours) in &cameras {
        if camera.is_active
            && let RenderTarget::Window(window) = target
            && let Some(window) = window.normalize(primary_window)
        {
            let is_taken = has_context && !is_ours;
            screens.push(Screen { entity, camera, window: window.entity(), is_taken });
        }
    }
    let main = screens.iter().min_by_key(|screen| {
        let is_chosen = Some(screen.entity) == overlay.camera;
        (!is_chosen, Some(screen.window) != primary_window, screen.camera.order)
    });
    // The game may choose one that renders to an image.
    let is_active =
        |entity: &Entity| cameras.get(*entity).is_ok_and(|(_, camera, ..)| camera.is_active);
    view.0 = overlay.camera.filter(is_active).or(main.map(|screen| screen.entity));

    // A game that places the primary context itself also moves it itself.
    if holders.iter().any(|(_, is_ours)| !is_ours) {
        return;
    }
    let holder = holders.iter().next().map(|(entity, _)| entity);
    let painter = main.and_then(|main| choose_painter(&screens, main, holder));
    if let Some(painter) = painter.filter(|painter| Some(*painter) != holder) {
        commands.entity(painter).try_insert((OverlayContext, PrimaryEguiContext));
    }
}

/// A camera with the same viewport as `main`, whose picture no later one clears. It is the `holder`
/// if that will do, since a new context forgets the game's egui style and where its windows were.
fn choose_painter(screens: &[Screen], main: &Screen, holder: Option<Entity>) -> Option<Entity> {
    let area = |screen: &Screen| {
        let viewport = screen.camera.viewport.as_ref();
        (screen.window, viewport.map(|part| (part.physical_position, part.physical_size)))
    };
    let mut stack = Vec::from_iter(screens.iter().filter(|screen| area(screen) == area(main)));
    stack.sort_by_key(|screen| screen.camera.order);
    let mut topmost = None;
    for screen in stack.into_iter().rev().filter(|screen| !screen.is_taken) {
        if Some(screen.entity) == holder {
            return holder;
        }
        topmost = topmost.or(Some(screen.entity));
        if !matches!(screen.camera.clear_color, ClearColorConfig::None) {
            break;
        }
    }
    topmost
}

/// bevy_egui panics if two contexts are primary.
fn yield_primary_context(
    added: On<Add, PrimaryEguiContext>,
    ours: Query<Entity, (With<OverlayContext>, With<PrimaryEguiContext>, Allow<Disabled>)>,
    mut commands: Commands,
) {
    for former in ours.iter().filter(|camera| *camera != added.entity) {
        let mut former = commands.entity(former);
        if ours.contains(added.entity) {
            // Its context stays, empty, in case the game switches back to this camera.
            former.try_remove::<(PrimaryEguiContext, EguiSchedule)>();
        } else {
            // In mid-frame, a context with no schedule would end a pass that it never began.
            former.remove_with_requires::<(OverlayContext, PrimaryEguiContext)>();
        }
    }
}

#[cfg(test)]
mod tests {
    use bevy::camera::Viewport;

    use super::*;

    fn game() -> App {
        let mut app = App::new();
        app.init_resource::<EguiGlobalSettings>().init_resource::<Overlay>().add_plugins(plugin);
        app.world_mut().spawn(PrimaryWindow);
        app
    }

    fn spawn(app: &mut App, camera: Camera) -> Entity {
        app.world_mut().spawn(camera).id()
    }

    /// After a frame: the camera that is looked through, and those that run the overlay's schedule.
    fn roles(app: &mut App) -> (Option<Entity>, Vec<Entity>) {
        app.update();
        let world = app.world_mut();
        let mut painters = world.query_filtered::<Entity, (With<EguiSchedule>, Allow<Disabled>)>();
        (world.resource::<ViewCamera>().0, painters.iter(world).collect())
    }

    #[test]
    fn the_overlay_follows_cameras_that_come_late_go_and_take_turns() {
        let mut app = game();
        assert_eq!(roles(&mut app), (None, vec![]));
        let menu = spawn(&mut app, default());
        assert_eq!(roles(&mut app), (Some(menu), vec![menu]));

        app.world_mut().resource_mut::<Overlay>().camera = Some(menu);
        app.world_mut().despawn(menu);
        let level = spawn(&mut app, default());
        assert_eq!(roles(&mut app), (Some(level), vec![level]));

        app.world_mut().get_mut::<Camera>(level).unwrap().is_active = false;
        let map = spawn(&mut app, default());
        assert_eq!(roles(&mut app), (Some(map), vec![map]));

        app.world_mut().get_mut::<Camera>(level).unwrap().is_active = true;
        app.world_mut().entity_mut(map).insert(Disabled);
        assert_eq!(roles(&mut app), (Some(level), vec![level]));
    }

    #[test]
    fn among_several_cameras_it_is_painted_where_it_is_seen_whole() {
        let mut app = game();
        let offscreen = RenderTarget::None { size: UVec2::ONE };
        app.world_mut().spawn((Camera { order: -1, ..default() }, offscreen));
        spawn(&mut app, Camera { order: 5, viewport: Some(Viewport::default()), ..default() });
        let level = spawn(&mut app, default());
        assert_eq!(roles(&mut app), (Some(level), vec![level]));

        spawn(&mut app, Camera { order: 1, clear_color: ClearColorConfig::None, ..default() });
        assert_eq!(roles(&mut app), (Some(level), vec![level]));
        let cover = spawn(&mut app, Camera { order: 2, ..default() });
        assert_eq!(roles(&mut app), (Some(level), vec![cover]));
    }

    #[test]
    fn a_primary_context_that_the_game_places_is_the_only_one() {
        let mut app = game();
        let level = spawn(&mut app, default());
        app.update();
        let own =
            app.world_mut().spawn((Camera { order: 1, ..default() }, PrimaryEguiContext)).id();
        spawn(&mut app, Camera { order: 2, ..default() });
        assert_eq!(roles(&mut app), (Some(level), vec![own]));
    }
}
