//! A grid of servers and their clients, on loopback in virtual time.

use std::time::Duration;

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_testing::headless_app;

pub struct Campus {
    /// Row by row.
    pub servers: Vec<App>,
    pub clients: Vec<App>,
    frame: Duration,
}

impl Campus {
    /// Cuts the square from the origin to `side` into `across` by `across` regions.
    pub fn new(
        game: impl Fn(&mut App),
        across: u32,
        side: f32,
        clients: usize,
        frame: Duration,
    ) -> Self {
        let app = |extra: &dyn Fn(&mut App), start: &dyn Fn(&mut Commands)| {
            let mut app = headless_app(|app| {
                extra(app);
                game(app);
            });
            app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).update();
            start(&mut app.world_mut().commands());
            app.world_mut().flush();
            app
        };
        let engines = Engines::in_process();
        let edge = |n: u32| match n {
            0 => f32::NEG_INFINITY,
            _ if n == across => f32::INFINITY,
            _ => side * n as f32 / across as f32,
        };
        let server = |n: u32| {
            let (x, y, mut settings) = (n % across, n / across, ClusterSettings::default());
            settings.region =
                Some(Region::xy(Rect::new(edge(x), edge(y), edge(x + 1), edge(y + 1))));
            let plugin = || ClusterPlugin::new(engines.clone()).with_settings(settings.clone());
            app(&|app| _ = app.add_plugins(plugin()), &|commands| commands.listen("127.0.0.1:0"))
        };
        let servers = Vec::from_iter((0..across * across).map(server));
        let address = **servers[0].world().resource::<ListeningOn>();
        let clients =
            (0..clients).map(|_| app(&|_| {}, &|commands| commands.connect(address))).collect();
        let mut campus = Self { servers, clients, frame };
        // All join the first server, and are handed on from there.
        campus.run_for(Duration::from_secs(8));
        assert!(
            campus.clients.iter().all(|it| *it.world().resource::<Role>() == Role::Client),
            "not all have joined"
        );
        campus
    }

    pub fn run_for(&mut self, duration: Duration) {
        for _ in 0..duration.div_duration_f32(self.frame).round() as u32 {
            self.servers.iter_mut().chain(&mut self.clients).for_each(App::update);
        }
    }
}
