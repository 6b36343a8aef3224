//! Sends real signals to this test program, run again as a server.

use std::{
    io::{BufRead, BufReader, Lines},
    process::{Child, ChildStdout, Command, Stdio},
    time::Duration,
};

use bevy::{app::TerminalCtrlCHandlerPlugin, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_ops::{OpsPlugin, ShuttingDown};
use bevy_ambit_testing::headless_app;

const VARIANT: &str = "AMBIT_TEST_SIGNALS";
/// A server stops by itself after this long.
const LIFETIME: Duration = Duration::from_secs(120);

fn serve(variant: &str) -> ! {
    let hangs = variant.contains("hangs");
    let deadline = if variant.contains("brief") { Duration::from_secs(2) } else { LIFETIME };
    let mut app = headless_app(|app| {
        let ops = OpsPlugin::default().with_deadline(deadline);
        if variant.contains("bevy last") {
            app.add_plugins((ops, TerminalCtrlCHandlerPlugin));
        } else {
            app.add_plugins((TerminalCtrlCHandlerPlugin, ops));
        }
        app.add_systems(Startup, |mut commands: Commands| commands.listen("127.0.0.1:0"));
        app.add_observer(move |_: On<ShuttingDown>| {
            println!("draining");
            std::thread::sleep(if hangs { LIFETIME } else { Duration::ZERO });
        });
    });
    app.update();
    println!("serving");
    while app.should_exit().is_none() && app.world().resource::<Time<Real>>().elapsed() < LIFETIME {
        std::thread::sleep(Duration::from_millis(10));
        app.update();
    }
    std::process::exit(if app.should_exit() == Some(AppExit::Success) { 0 } else { 99 })
}

struct Server(Child, Lines<BufReader<ChildStdout>>);

impl Server {
    fn start(variant: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--nocapture", "signals::"]).env(VARIANT, variant).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut server = Self(child, lines);
        server.await_line("serving");
        server
    }

    fn await_line(&mut self, word: &str) {
        assert!(self.1.any(|line| line.unwrap().ends_with(word)), "it never said {word}");
    }

    fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }
}

#[test]
fn a_signal_drains_and_a_second_one_or_the_deadline_ends_a_drain_that_hangs() {
    if let Ok(variant) = std::env::var(VARIANT) {
        serve(&variant);
    }
    for (variant, first, second, code) in [
        ("", "TERM", None, 0),
        ("", "INT", None, 0),
        ("bevy last", "INT", None, 0),
        ("hangs", "TERM", Some("TERM"), 130),
        ("hangs", "INT", Some("INT"), 130),
        ("hangs, brief", "TERM", None, 1),
    ] {
        let mut server = Server::start(variant);
        server.signal(first);
        server.await_line("draining");
        if let Some(second) = second {
            server.signal(second);
        }
        assert_eq!(server.0.wait().unwrap().code(), Some(code), "{variant} {first} {second:?}");
    }
}
