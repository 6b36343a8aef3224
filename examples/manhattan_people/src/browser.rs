//! The game in a page. `manhattan_page` has the page's other half, which is the object `manhattan` here.

use std::time::Duration;

use bevy::{prelude::*, time::common_conditions::on_real_timer, winit::WinitSettings};
use bevy_ambit::{prelude::*, transport::Transports};
use bevy_ambit_overlay::AmbitOverlayPlugin;
use bevy_ambit_web::{LoginFailed, WebCommands, WebPlugin};
use manhattan_people::{Scenario, SharedRules};
use serde_json::json;
use wasm_bindgen::prelude::*;

use crate::{gui, snapshot};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

#[wasm_bindgen(js_namespace = manhattan)]
extern "C" {
    /// The server's [`SharedRules`], as JSON.
    fn rules() -> String;
    /// The value of a parameter in the page's address.
    fn parameter(name: &str) -> Option<String>;
    #[wasm_bindgen(js_name = loginUrl)]
    fn login_url() -> String;
    #[wasm_bindgen(js_name = showGame)]
    fn show_game();
    #[wasm_bindgen(js_name = showFailure)]
    fn show_failure(cause: &str);
    /// Whether the player has asked to try again since the last call.
    #[wasm_bindgen(js_name = takeRetry)]
    fn take_retry() -> bool;
    /// Leaves the game's state where a test can read it.
    fn report(state: &str);
}

pub fn run() {
    let Ok(rules) = serde_json::from_str::<SharedRules>(&rules()) else {
        return show_failure("the server is of another version than this page");
    };
    let web = match parameter("transport").as_deref() {
        Some("websocket") => WebPlugin::default().only_websocket(),
        Some("webtransport") => WebPlugin::default().only_webtransport(),
        _ => WebPlugin::default(),
    };
    let window = Window { canvas: Some("#game".into()), fit_canvas_to_parent: true, ..default() };
    let mut app = App::new();
    app.add_plugins(DefaultPlugins.set(WindowPlugin { primary_window: Some(window), ..default() }))
        .add_plugins((
            AmbitPlugins,
            web,
            Scenario::from(rules).game(),
            crate::inspection::plugin,
            AmbitOverlayPlugin::default(),
            gui::plugin,
        ))
        .insert_resource(WinitSettings::continuous())
        .init_resource::<Sessions>()
        .add_observer(begin_playing)
        .add_observer(|failed: On<LoginFailed>| show_failure(&failed.cause))
        .add_observer(return_or_give_up)
        .add_systems(Startup, log_in)
        .add_systems(Update, log_in.run_if(take_retry));
    if parameter("report").is_some() {
        app.add_systems(Last, report_state.run_if(on_real_timer(REPORT_INTERVAL)));
    }
    app.run();
}

#[derive(Resource, Default)]
struct Sessions {
    count: u32,
    is_playing: bool,
}

fn begin_playing(_: On<Connected>, mut sessions: ResMut<Sessions>) {
    sessions.count += 1;
    sessions.is_playing = true;
    show_game();
}

fn log_in(mut commands: Commands) {
    commands.log_in(login_url());
}

/// A phone or a sleeping laptop stops even a hidden tab's frames, so a session that was lost is taken up again once.
fn return_or_give_up(ended: On<Disconnected>, mut sessions: ResMut<Sessions>, commands: Commands) {
    let has_played = std::mem::take(&mut sessions.is_playing);
    match &ended.reason {
        // A server that has timed this client out closes the connection.
        DisconnectReason::TimedOut
        | DisconnectReason::Transport(_)
        | DisconnectReason::ClosedByPeer
            if has_played =>
        {
            log_in(commands)
        }
        reason => show_failure(&reason.to_string()),
    }
}

fn report_state(world: &mut World) {
    let name = |transports: Transports| transports.to_server().map(|transport| transport.name);
    let transport = world.run_system_cached(name).ok().flatten();
    let avatar =
        world.query_filtered::<&NetId, With<Controlled>>().iter(world).next().map(NetId::to_string);
    let replicas = snapshot::entities::<With<Replica>>(world);
    let stats = world.resource::<AmbitStats>();
    let state = json!({
        "transport": transport,
        "avatar": avatar,
        "replicas": replicas,
        "seconds": world.resource::<Time<Real>>().elapsed_secs(),
        "sessions": world.resource::<Sessions>().count,
        "actions_confirmed": stats.actions_confirmed + stats.actions_corrected,
        "actions_pending": stats.actions_pending,
        "handoffs": stats.server_changes,
    });
    report(&state.to_string());
}
