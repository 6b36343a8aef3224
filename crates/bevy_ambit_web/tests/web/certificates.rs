//! Self-signed certificates, PEM files and proxies.

use std::{
    io,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    thread,
};

use wtransport::Identity;

use crate::game::*;

#[test]
fn a_renewal_changes_the_address_and_drops_nobody() {
    let mut server = server(WebPlugin::default().renew_every(Duration::from_secs(3)));
    let first = address(&server);
    let web = WebPlugin::default().only_webtransport();
    let mut player = joined(&mut server, web.clone(), &first);
    // The first address has the hashes of two certificates.
    for _ in 0..2 {
        let before = address(&server);
        run_until(&mut [&mut server, &mut player], |apps| address(apps[0]) != before);
    }
    assert_plays(&mut server, &mut player);

    // A player who has timed out is known again at the address with the new hashes.
    let timeout = |server: &mut App, seconds| {
        server.world_mut().resource_mut::<AmbitSettings>().timeout = Duration::from_secs(seconds)
    };
    let clients = |server: &mut App| {
        let world = server.world_mut();
        Vec::from_iter(world.query_filtered::<Has<Away>, With<Client>>().iter(world))
    };
    server.world_mut().resource_mut::<AmbitSettings>().reconnect_grace = Duration::from_secs(600);
    timeout(&mut server, 1);
    run_until(&mut [&mut server], |apps| clients(apps[0]) == [true]);
    timeout(&mut server, 300);
    run_until(&mut [&mut server, &mut player], |apps| role(apps[1]) == Role::Idle);
    command(&mut player, |commands| commands.connect(address(&server)));
    run_until(&mut [&mut server, &mut player], |apps| role(apps[1]) == Role::Client);
    assert_eq!(clients(&mut server), [false]);

    let latest = address(&server);
    drop(joined(&mut server, web.clone(), latest));
    assert_eq!(role(&dialled(&mut server, web, first)), Role::Idle);
}

/// Writes a new certificate for `localhost` and its key, and returns a copy of the certificate for a client to trust.
fn write_certificate(folder: &Path, name: &str) -> PathBuf {
    let identity = Identity::self_signed(["localhost"]).unwrap();
    let chain = identity.certificate_chain().as_slice()[0].to_pem();
    std::fs::write(folder.join("chain.pem"), &chain).unwrap();
    std::fs::write(folder.join("key.pem"), identity.private_key().to_secret_pem()).unwrap();
    std::fs::write(folder.join(name), chain).unwrap();
    folder.join(name)
}

#[test]
fn pem_files_serve_both_transports_and_are_read_again_without_dropping_players() {
    for (name, web) in each_transport() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let with_files = WebPlugin::default().certificate(
            "localhost",
            folder.join("chain.pem"),
            folder.join("key.pem"),
        );
        assert_error(&server(with_files.clone()), &["chain.pem cannot be read"]);

        let first = write_certificate(folder, "first.pem");
        let mut server = server(with_files);
        let whole = address(&server);
        assert!(
            whole.starts_with("https://localhost:")
                && whole.contains(" wss://localhost:")
                && !whole.contains('#')
        );
        let mut player = joined(&mut server, web.clone().trust(first), &whole);
        assert_eq!(transport(&mut player), name);
        assert_error(&dialled(&mut server, web.clone(), &whole), &["certificate"]);

        let renewed = web.trust(write_certificate(folder, "second.pem"));
        run_until(&mut [&mut server, &mut player], |apps| {
            thread::sleep(Duration::from_millis(100));
            role(&dialled(apps[0], renewed.clone(), &whole)) == Role::Client
        });
        assert_plays(&mut server, &mut player);
    }
}

#[test]
fn a_server_behind_a_proxy_sends_its_clients_through_that() {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("ws://{}/game", proxy.local_addr().unwrap());
    assert_error(
        &server(WebPlugin::default().behind_proxy(&url)),
        &["proxy could join", "with_tokens"],
    );
    let open_server = |url: &str| {
        app(WebPlugin::default().behind_proxy(url), |commands| {
            commands.listen(Listen::on("127.0.0.1:0").allow_unauthenticated())
        })
    };
    let mut server = open_server(&url);
    assert_eq!(address(&server), url);
    let port = port(&server);
    thread::spawn(move || {
        let (outer, inner) = (proxy.accept()?.0, TcpStream::connect(("127.0.0.1", port))?);
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &outer, &mut &inner));
            io::copy(&mut &inner, &mut &outer)
        })
    });
    let mut client = joined(&mut server, default(), url);
    assert_plays(&mut server, &mut client);

    assert_error(&open_server("example.com"), &["wss://example.com/game"]);
}
