//! A stored world with ticks.

use bevy_ambit::{prelude::*, ticks::*};

use super::{game::*, site::Site};

#[test]
fn timelines_overrides_and_hitboxes_survive_a_restart() {
    let site = Site::file();
    let start = || serve(&site, |app| _ = app.add_plugins((game, TicksPlugin)));
    let zones = ConsistencyZones::new([
        Zone::within(8.0).predicted(),
        Zone::within(60.0).interpolated().snapshot_every(1),
    ])
    .with_view(Class(1), [Zone::everywhere().interpolated()])
    .hiding(Class(2));
    let parts = (zones, TimelineOverride(Timeline::Interpolated), Hitbox::capsule(0.5, 1.0));

    let mut server = start();
    server.world_mut().spawn((note("hero"), parts.clone()));
    server.update();
    stop(server.world_mut());
    drop(server);

    let mut server = start();
    let hero = noted(server.world_mut(), "hero");
    let hero = server.world().entity(hero);
    assert_eq!(
        (hero.get(), hero.get(), hero.get()),
        (Some(&parts.0), Some(&parts.1), Some(&parts.2))
    );
    assert!(hero.contains::<Simulated>());
}
