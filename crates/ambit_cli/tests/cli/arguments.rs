//! Keys, tokens, files and mistakes on the command line.

use std::net::TcpListener;

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_testing::headless_app;

use crate::harness::*;

#[test]
fn a_key_and_a_token_let_a_player_join() {
    let (key, token) = (Place::file(), Place::file());
    ambit(&["key", "new", &key.name]).succeeds();
    let bytes = std::fs::read(&key.name).unwrap();
    ambit(&["key", "new", &key.name]).fails_with("give --force");
    assert_eq!(std::fs::read(&key.name).unwrap(), bytes);
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&std::fs::metadata(&key.name).unwrap()) & 0o777,
        0o600
    );

    let [mut server, mut client] = [(); 2].map(|()| headless_app(|_| {}));
    let listen =
        Listen::on("127.0.0.1:0").with_tokens(TokenKey::from_bytes(bytes.try_into().unwrap()));
    server.world_mut().commands().listen(listen);
    server.world_mut().flush();
    let address = server.world().resource::<ListeningOn>().to_string();
    let issue = |key: &str, more: &[&str]| {
        ambit(
            &[&["token", "new", "--key", key, "--player", "42", "--server", &address], more]
                .concat(),
        )
    };
    issue(&key.name, &["--output", &token.name]).succeeds();
    client
        .world_mut()
        .commands()
        .connect(ConnectToken::from_bytes(&std::fs::read(&token.name).unwrap()).unwrap());
    client.update();
    while *client.world().resource::<Role>() == Role::Connecting {
        server.update();
        client.update();
    }
    assert_eq!(
        server.world_mut().query::<&PlayerId>().single(server.world()).unwrap(),
        &PlayerId(42)
    );
    assert!(issue(&key.name, &["--json"]).json()["token"].as_str().unwrap().len() > 1_000);
    issue(&token.name, &[]).fails_with("is not a key");
}

#[test]
fn no_password_is_printed_however_the_url_is_misplaced_or_mistyped() {
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let world = Place::file_with(FORMAT_1);
    for url in [
        format!("postgres://me:hunter2@{closed}/town"),
        format!("postgres://me:hunter2@hunter2@{closed}/town"),
        format!("postgres://me@{closed}/town?password=hunter2"),
        format!("postgress://me:hunter2@{closed}/town"),
        format!("postgres:/me:hunter2@{closed}/town"),
        format!("me:hunter2@{closed}/town"),
        "postgres://me:hunter2".into(),
        "host=127.0.0.1 password=hunter2".into(),
    ] {
        let joined = format!("--to={url}");
        for arguments in [
            &["world", "info", &url][..],
            &["world", "export", &url, "--json"],
            &["world", &url],
            &["world", "info", &world.name, &url],
            &["world", "backup", &world.name, &joined],
            &["world", "import", &world.name, "--input", &url],
            &["token", "new", "--key", "k", "--player", "1", "--server", &url],
        ] {
            let run = ambit(arguments);
            assert!(
                run.code != 0 && !format!("{run:?}").contains("hunter2"),
                "{arguments:?}: {run:?}"
            );
        }
    }
}

#[test]
fn an_export_to_a_file_overwrites_only_when_told_to_and_never_its_world() {
    let (world, file) = (Place::file_with(FORMAT_1), Place::file_with("notes"));
    ambit(&["world", "export", &world.name, "-o", &file.name]).fails_with("give --force");
    ambit(&["world", "export", &world.name, "-o", &world.name, "--force"])
        .fails_with("both to read and to write");
    ambit(&["world", "export", "no such.world", "-o", &file.name, "--force"])
        .fails_with("there is no world");
    assert_eq!(std::fs::read_to_string(&file.name).unwrap(), "notes");
    ambit(&["world", "export", &world.name, "-o", &file.name, "--force"]).succeeds();
    assert_eq!(
        (std::fs::read_to_string(&file.name).unwrap(), file.count_files()),
        (EXPORT_OF_FORMAT_1.into(), 1)
    );
    let copy = Place::file();
    assert_eq!(
        ambit(&["--json", "world", "import", &copy.name, "-i", &file.name]).json()["to"],
        *copy.name
    );
}

#[test]
fn help_completions_and_exit_codes_are_as_usual() {
    assert!(ambit(&["world", "--help"]).succeeds().contains("backup"));
    assert!(ambit(&["--version"]).succeeds().starts_with("ambit "));
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(ambit(&["completions", shell]).succeeds().contains("restore"));
    }
    assert_eq!(
        [&[][..], &["world", "info"], &["wrold"]].map(|arguments| ambit(arguments).code),
        [2; 3]
    );
    ambit(&["world", "info", "no such.world", "--json"])
        .fails_with(r#"{"error":"there is no world in no such.world"}"#);
    ambit(&["cluster", "status", &Place::file_with(FORMAT_2).name])
        .succeeds()
        .strip_prefix("no cluster is running")
        .unwrap();
    let Run { code, errors, .. } = ambit(&["world", "info", "--json"]);
    assert!(
        code == 2
            && serde_json::from_str::<serde_json::Value>(&errors).unwrap()["error"].is_string()
    );
}

#[test]
fn a_backup_is_private_and_harms_no_neighbour_and_no_export_replaces_a_running_world() {
    let world = Place::file_with(FORMAT_1);
    let backup = format!("{}.new", world.name);
    ambit(&["world", "backup", &world.name, "--to", &backup]).succeeds();
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&std::fs::metadata(&backup).unwrap()) & 0o777,
        0o600
    );
    ambit(&["world", "restore", &world.name, "--from", &backup, "--force"]).succeeds();

    std::fs::remove_file(&world.name).unwrap();
    let _server = crate::game::serve(&world);
    ambit(&["world", "export", &backup, "-o", &world.name, "--force"])
        .fails_with("is in use by a server");
    assert_eq!(ambit(&["world", "export", &backup]).succeeds(), EXPORT_OF_FORMAT_1);
}
