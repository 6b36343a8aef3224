//! Joining, playing and leaving.

use std::net::{TcpListener, UdpSocket};

use bevy_ambit::transport::ListeningOn;
use bevy_ambit_web::Login;

use crate::game::*;

#[test]
fn clients_of_all_three_transports_share_a_world_and_leave_cleanly() {
    let key = TokenKey::generate();
    let mut server = app(default(), |commands| {
        commands.listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()))
    });
    let udp_address = **server.world().resource::<ListeningOn>();
    let token = |player| key.issue(PlayerId(player), udp_address, Duration::from_secs(3_600));
    let mut clients = vec![("UDP", joined(&mut server, default(), token(0)))];
    for (player, (name, web)) in (1..).zip(each_transport()) {
        let login = Login::new(address(&server)).with_token(token(player)).to_string();
        clients.push((name, joined(&mut server, web, login.parse::<Login>().unwrap())));
    }

    let label = Label("0123456789".repeat(5_000));
    server.world_mut().spawn((Replicated, label.clone()));
    for (left, (name, mut client)) in (1..).zip(clients) {
        assert_eq!(transport(&mut client), name);
        run_until(&mut [&mut server, &mut client], |apps| {
            let world = apps[1].world_mut();
            world.query::<&Label>().single(world).is_ok_and(|seen| *seen == label)
        });
        post(&mut client, Numbered(left, vec![0; 5_000]));
        command(&mut client, |commands| commands.disconnect());
        run_until(&mut [&mut server, &mut client], |apps| {
            heard(apps[0]).departures.len() == left as usize
        });
    }
    assert_eq!(heard(&server).numbers, [1, 2, 3]);
    assert_eq!(heard(&server).departures, [const { DisconnectReason::ClosedByPeer }; 3]);
}

#[test]
fn one_websocket_address_is_enough_to_find_webtransport() {
    let mut server =
        app(default(), |commands| commands.listen(Listen::on("0.0.0.0:0").allow_unauthenticated()));
    let url = format!("ws://localhost:{}", port(&server));
    let mut client = joined(&mut server, default(), url);
    assert_eq!(transport(&mut client), WEBTRANSPORT);
    assert_plays(&mut server, &mut client);
}

#[test]
fn a_client_falls_back_to_websocket_where_udp_is_dropped_or_the_hash_is_wrong() {
    let mut server = server(default());
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let whole = address(&server);
    let (webtransport, websocket) = whole.split_once(' ').unwrap();
    let wrong_hash = format!("#sha256={}", "00".repeat(32));
    for url in [
        &format!("https://{}/", silent.local_addr().unwrap()),
        webtransport.split_once('#').unwrap().0,
    ] {
        let mut client = joined(&mut server, default(), format!("{url}{wrong_hash} {websocket}"));
        assert_eq!(transport(&mut client), WEBSOCKET);
        assert_plays(&mut server, &mut client);
    }
}

#[test]
fn a_client_says_why_nothing_works() {
    let mut server = server(WebPlugin::default().only_webtransport());
    let not_a_game = TcpListener::bind("127.0.0.1:0").unwrap();
    let websocket = format!("ws://{}/", not_a_game.local_addr().unwrap());
    let hanging_up = std::thread::spawn(move || drop(not_a_game.accept()));
    let whole = address(&server);
    let webtransport = whole.split_once('#').unwrap().0;
    let client = dialled(
        &mut server,
        default(),
        format!("{webtransport}#sha256={} {websocket}", "00".repeat(32)),
    );
    assert_error(
        &client,
        &[&format!("WebTransport to {webtransport}: "), &format!("WebSocket to {websocket}: ")],
    );
    hanging_up.join().unwrap();

    assert_error(&dialled(&mut server, default(), "http://localhost:8080"), &["a page's address"]);
    let token =
        TokenKey::generate().issue(PlayerId(1), ([127, 0, 0, 1], port(&server)).into(), FRAME);
    let unparsed = Login::new(&whole).with_token(token).to_string();
    let mistaken = dialled(&mut server, default(), &unparsed);
    assert_error(&mistaken, &["the text of a `Login`"]);
    assert!(!heard(&mistaken).errors[0].contains(&unparsed[unparsed.len() - 64..]));
    assert_error(
        &dialled(&mut server, WebPlugin::default().only_websocket(), whole),
        &["limited to a transport"],
    );
}

#[test]
fn after_five_seconds_with_no_frames_every_message_arrives_once_and_in_order() {
    for (name, web) in each_transport() {
        let mut server = server(default());
        server.world_mut().resource_mut::<AmbitSettings>().timeout =
            AmbitSettings::default().timeout;
        let whole = address(&server);
        let mut client = joined(&mut server, web, whole);
        // This is 100 KB a second, for five seconds.
        for number in 0..250 {
            post(&mut server, Numbered(number, vec![7; 2_000]));
            step(&mut [&mut server]);
        }
        run_until(&mut [&mut server, &mut client], |apps| heard(apps[1]).numbers.len() >= 250);
        assert_eq!(heard(&client).numbers, Vec::from_iter(0..250), "{name}");
    }
}

#[test]
fn a_server_that_stops_delivers_its_last_message_and_can_listen_again_on_the_same_ports() {
    for (name, web) in each_transport() {
        let mut server = server(default());
        let (whole, udp_address) = (address(&server), **server.world().resource::<ListeningOn>());
        let mut client = joined(&mut server, web.clone(), whole);
        post(&mut server, Numbered(1, vec![0; 50_000]));
        command(&mut server, |commands| commands.disconnect());
        run_until(&mut [&mut server, &mut client], |apps| role(apps[1]) == Role::Idle);
        assert_eq!(heard(&client).numbers, [1], "{name}");
        assert_eq!(heard(&client).endings, [DisconnectReason::ClosedByPeer], "{name}");

        command(&mut server, |commands| commands.listen(udp_address));
        let whole = address(&server);
        drop(joined(&mut server, web, whole));
    }
}

#[test]
fn a_port_that_is_taken_is_named() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let server = server(WebPlugin::default().webtransport_port(port));
    assert_error(
        &server,
        &[&format!("WebTransport needs a UDP port of its own, {port}"), "choose another port"],
    );
    assert_eq!(role(&server), Role::Idle);
}
