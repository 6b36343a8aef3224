//! The native window.

use std::{process::ExitCode, sync::mpsc, thread};

use bevy::{log::LogPlugin, prelude::*, winit::WinitSettings};
use bevy_ambit::prelude::*;
use bevy_ambit_overlay::{AmbitOverlayPlugin, ServerLink};
use bevy_ambit_web::WebPlugin;
use manhattan_people::ManhattanPlugin;

use crate::{
    cli::{Cli, Dedicated, Part},
    gui,
    report::Report,
    town::{Town, log_disconnection},
};

/// Runs the window until it closes. An error means that none could be opened.
pub fn play(cli: &Cli) -> Result<ExitCode, &'static str> {
    let mut app = open_window()?;
    let game = cli.game();
    app.add_plugins((AmbitPlugins, game.clone(), crate::inspection::plugin))
        .insert_resource(cli.link(0))
        .add_observer(log_disconnection)
        .add_observer(quit_if_it_cannot_start);

    let (mut overlay, mut town) = (AmbitOverlayPlugin::default(), None);
    let (keep_open, open) = mpsc::channel();
    match cli.part.clone() {
        Some(Part::Host(listening) | Part::Server(Dedicated { listening, .. })) => {
            app.add_systems(Startup, move |mut commands: Commands| {
                commands.host(listening.listen())
            });
        }
        Some(Part::Client(joining) | Part::Bots(joining)) => {
            if joining.is_url() {
                app.add_plugins(WebPlugin::default());
            }
            connect_at_start(&mut app, joining.address.into())
        }
        None | Some(Part::Web(_)) => {
            let link = ServerLink::default();
            let Some((entrance, thread)) = spawn_town(cli.clone(), game, link.clone(), open) else {
                return Ok(ExitCode::FAILURE);
            };
            (overlay, town) = (overlay.with_server(link), Some(thread));
            connect_at_start(&mut app, entrance);
        }
    }
    app.add_plugins((overlay, gui::plugin));

    if let Some(length) = cli.seconds {
        app.add_systems(Update, move |time: Res<Time<Real>>, mut exit: MessageWriter<AppExit>| {
            if time.elapsed() >= length {
                exit.write(AppExit::Success);
            }
        });
    }
    if cli.json {
        app.add_systems(Last, print_report.run_if(on_message::<AppExit>));
    }
    let exit = app.run();
    drop(keep_open);
    let is_stored = town.is_none_or(|thread| matches!(thread.join(), Ok(Some(()))));
    Ok(if exit.is_success() && is_stored { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn open_window() -> Result<App, &'static str> {
    let uses_x11 = cfg!(all(unix, not(target_os = "macos")));
    if uses_x11 && std::env::var_os("DISPLAY").is_none_or(|display| display.is_empty()) {
        return Err("there is no display (DISPLAY is not set)");
    }
    // Bevy panics if the display does not answer or no graphics adapter does.
    let opened = std::panic::catch_unwind(|| {
        let window = Window { title: "Manhattan People".into(), ..default() };
        let windows = WindowPlugin { primary_window: Some(window), ..default() };
        let mut app = App::new();
        app.add_plugins(DefaultPlugins.set(windows).disable::<LogPlugin>());
        // A client keeps up with its server when another window has the focus, too.
        app.insert_resource(WinitSettings::continuous());
        app
    });
    opened.map_err(|_| "the display or the graphics adapter cannot be used")
}

fn connect_at_start(app: &mut App, entrance: Connect) {
    app.add_systems(Startup, move |mut commands: Commands| commands.connect(entrance.clone()));
}

/// Runs the servers and the bots on a thread of their own, until the sender for `open` is dropped.
/// Returns the player's way in, and the thread.
fn spawn_town(
    cli: Cli,
    game: ManhattanPlugin,
    link: ServerLink,
    open: mpsc::Receiver<()>,
) -> Option<(Connect, thread::JoinHandle<Option<()>>)> {
    let (send_entrance, entrance) = mpsc::channel();
    let thread = thread::spawn(move || {
        let mut town = Town::new(game);
        town.start_servers(cli.scenario.servers, |app| _ = app.add_plugins(link.clone()))?;
        send_entrance.send(town.entrance(1)).ok()?;
        let has_client = |world: &mut World| world.query::<&Client>().iter(world).len() > 0;
        while open.try_recv() == Err(mpsc::TryRecvError::Empty) {
            town.churn(cli.scenario.stay, |town, number| town.entrance(number + 1));
            town.step();
            // The player joins first, and so starts in the middle.
            if town.bots.is_empty() && town.servers.iter_mut().map(App::world_mut).any(has_client) {
                town.start_bots(&cli, cli.scenario.bots, |town, number| town.entrance(number + 1));
            }
        }
        town.flush()
    });
    Some((entrance.recv().ok()?, thread))
}

fn quit_if_it_cannot_start(error: On<AmbitError>, mut exit: MessageWriter<AppExit>) {
    if matches!(
        *error,
        AmbitError::Listen { .. } | AmbitError::Connect { .. } | AmbitError::Store { .. }
    ) {
        exit.write(AppExit::error());
    }
}

fn print_report(stats: Res<AmbitStats>, mut printed: Local<bool>) {
    if !std::mem::replace(&mut *printed, true) {
        let mut report = Report::default();
        let pending = report.add_actions(std::iter::once(&*stats));
        report.set("actions_pending", pending);
        report.finish(true);
    }
}
