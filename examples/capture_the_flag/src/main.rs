//! Capture the flag. With no argument it hosts, and writes invitations; with the path of one, it joins.

mod rules;
mod view;

use std::{fs, io::Write, net::SocketAddr, path::Path, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_overlay::AmbitOverlayPlugin;

const INVITATION_LIFETIME: Duration = Duration::from_secs(600);

fn main() -> AppExit {
    let invitation = std::env::args().nth(1).map(|path| {
        let token = fs::read(&path).and_then(|bytes| ConnectToken::from_bytes(&bytes));
        token.map_err(|cause| eprintln!("cannot use the invitation {path}: {cause}"))
    });
    let Ok(invitation) = invitation.transpose() else { return AppExit::error() };

    let mut app = App::new();
    app.add_plugins((
        DefaultPlugins,
        AmbitPlugins,
        AmbitOverlayPlugin::default(),
        rules::plugin,
        view::plugin,
    ));
    if let Some(token) = invitation {
        app.add_systems(Startup, move |mut commands: Commands| commands.connect(token.clone()));
    } else {
        let key = TokenKey::generate();
        let listen = Listen::on("127.0.0.1:0").with_tokens(key.clone());
        let host = move |mut commands: Commands| commands.host(listen.clone());
        let invite = move |address: If<Res<ListeningOn>>| invite(&key, ***address);
        app.add_systems(Startup, (host, invite).chain());
    }
    app.run()
}

/// Stands for a login service, which would check a password and send the token over HTTPS.
fn invite(key: &TokenKey, server: SocketAddr) -> Result {
    for player in 1..=3 {
        let path = std::env::temp_dir().join(format!("flag-{}-{player}.token", server.port()));
        write_secret(&path, &key.issue(PlayerId(player), server, INVITATION_LIFETIME).to_bytes())?;
        info!("to join once, as player {player}: cargo run -p capture_the_flag {}", path.display());
    }
    Ok(())
}

fn write_secret(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    _ = fs::remove_file(path);
    let mut options = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)?.write_all(bytes)
}
