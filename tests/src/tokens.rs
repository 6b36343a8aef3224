//! Connect tokens, over loopback UDP.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use bevy_ambit::transport::ListeningOn;

use crate::{
    game::*,
    udp::{RawClient, app, ended, joined, run_until},
};

const MINUTE: Duration = Duration::from_secs(60);

fn server_on(address: &str, key: &TokenKey) -> (App, SocketAddr) {
    let server = app(|commands| commands.listen(Listen::on(address).with_tokens(key.clone())));
    let address = **server.world().resource::<ListeningOn>();
    (server, address)
}

fn players(server: &mut App) -> Vec<PlayerId> {
    let world = server.world_mut();
    world.query_filtered::<&PlayerId, With<Client>>().iter(world).copied().collect()
}

#[track_caller]
fn assert_kept_out(server: &mut App, connect: impl Into<Connect>, words: &str) {
    let before = players(server);
    let mut client = app(|commands| commands.connect(connect));
    client.world_mut().resource_mut::<AmbitSettings>().timeout = ms(1_500);
    run_until(&mut [server, &mut client], |apps| ended(apps[1]));
    assert_error(client.world(), &[words]);
    assert_eq!((players(server), heard(server.world()).returns), (before, 0));
}

#[test]
fn a_token_lets_its_player_in_and_a_new_one_gives_the_entities_back() {
    let key = TokenKey::from_bytes(TokenKey::generate().to_bytes());
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    let token =
        || ConnectToken::from_bytes(&key.issue(PlayerId(42), address, MINUTE).to_bytes()).unwrap();
    let _crashed = joined(&mut server, token());
    let world = server.world_mut();
    let client = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
    world.spawn((Replicated, ControlledBy(client)));

    let mut restarted = joined(&mut server, token());
    run_until(&mut [&mut server, &mut restarted], |apps| heard(apps[1].world()).entered == 1);
    let world = restarted.world_mut();
    assert_eq!(world.query::<&Controlled>().iter(world).len(), 1);
    assert_eq!(players(&mut server), [PlayerId(42)]);
}

#[test]
fn a_forged_misdirected_or_missing_token_lets_nobody_in() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    assert_kept_out(
        &mut server,
        TokenKey::generate().issue(PlayerId(1), address, MINUTE),
        "another key",
    );
    assert_kept_out(&mut server, address, "wants a connect token");

    let mut altered = key.issue(PlayerId(1), address, MINUTE).to_bytes();
    altered[500] ^= 1;
    assert_kept_out(&mut server, ConnectToken::from_bytes(&altered).unwrap(), "no server accepted");

    // The open part of a token for another server is changed to name this one.
    let (_other, elsewhere) = server_on("127.0.0.1:0", &key);
    let mut redirected = key.issue(PlayerId(1), elsewhere, MINUTE).to_bytes();
    let port = redirected.len() - 2 * 32 - 2;
    redirected[port..port + 2].copy_from_slice(&address.port().to_le_bytes());
    let redirected = ConnectToken::from_bytes(&redirected).unwrap();
    assert_eq!(redirected.server(), address);
    assert_kept_out(&mut server, redirected, "no server accepted");
    assert!(stats(server.world()).rejected_datagrams >= 4);
}

#[test]
fn an_expired_token_lets_nobody_in() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    let [short, long] =
        [ms(5_000), MINUTE].map(|lifetime| key.issue(PlayerId(1), address, lifetime));
    (0..400).for_each(|_| server.update());
    assert_kept_out(&mut server, short, "expired");
    drop(joined(&mut server, long));
}

#[test]
fn a_token_works_once_whichever_shard_its_next_user_reaches() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    server.world_mut().resource_mut::<AmbitSettings>().timeout = MINUTE;
    let token = key.issue(PlayerId(1), address, MINUTE * 10);
    let first = joined(&mut server, token.clone());
    (0..3).for_each(|_| assert_kept_out(&mut server, token.clone(), "already used"));
    drop(first);
    run_until(&mut [&mut server], |apps| players(apps[0]).is_empty());
    (0..3).for_each(|_| assert_kept_out(&mut server, token.clone(), "already used"));
}

#[test]
fn a_token_from_before_a_restart_lets_nobody_in() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    let token = key.issue(PlayerId(1), address, MINUTE);
    drop(joined(&mut server, token.clone()));
    server.world_mut().commands().disconnect();
    server.world_mut().flush();
    let (mut restarted, _) = server_on(&address.to_string(), &key);
    assert_kept_out(&mut restarted, token, "older than the server");
}

#[test]
fn tokens_on_every_address_need_a_public_one() {
    let listen = Listen::on("0.0.0.0:0").with_tokens(TokenKey::generate());
    assert_error(app(|commands| commands.listen(listen)).world(), &["public_address"]);
}

#[test]
fn damaged_token_bytes_are_an_error_or_a_token() {
    let good =
        TokenKey::generate().issue(PlayerId(1), "127.0.0.1:1".parse().unwrap(), MINUTE).to_bytes();
    for at in 0..good.len() {
        assert!(ConnectToken::from_bytes(&good[..at]).is_err());
        for byte in [0, 3, 0xff] {
            let mut damaged = good.clone();
            damaged[at] = byte;
            _ = ConnectToken::from_bytes(&damaged).map(|token| token.server());
        }
    }
}

#[test]
fn a_long_frame_before_listening_does_not_age_the_tokens() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    for frame in [MINUTE * 5, ms(20)] {
        server.world_mut().resource_mut::<Time<Real>>().update_with_duration(Duration::ZERO);
        server.insert_resource(bevy::time::TimeUpdateStrategy::ManualDuration(frame)).update();
    }
    drop(joined(&mut server, key.issue(PlayerId(1), address, MINUTE)));
}

#[test]
fn a_small_server_takes_more_long_lived_tokens_than_netcode_can_remember() {
    let key = TokenKey::generate();
    let mut server = app(|_| {});
    server.world_mut().resource_mut::<AmbitSettings>().max_clients = 100;
    server.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
    server.world_mut().flush();
    let address = **server.world().resource::<ListeningOn>();
    let issue = |player| key.issue(PlayerId(player), address, MINUTE * 60 * 23);
    let first = issue(0);
    let mut stayer = joined(&mut server, first.clone());
    for _ in 0..45 {
        let mut raws = Vec::from_iter((1..=50).map(|player| {
            RawClient::with_token(UdpSocket::bind("127.0.0.1:0").unwrap(), &issue(player))
        }));
        run_until(&mut [&mut server, &mut stayer], |_| {
            raws.iter_mut().map(RawClient::step).filter(|done| *done).count() == 50
        });
        raws.iter_mut().for_each(RawClient::say_farewell);
    }
    assert!(!ended(&stayer));
    assert_kept_out(&mut server, first, "already used");
}

#[test]
fn a_new_token_works_from_an_address_that_an_earlier_attempt_or_connection_has_used() {
    let key = TokenKey::generate();
    let (mut server, address) = server_on("127.0.0.1:0", &key);
    server.world_mut().resource_mut::<AmbitSettings>().timeout = MINUTE;
    // A router gives one public port to one socket after another.
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let dial = || {
        RawClient::with_token(socket.try_clone().unwrap(), &key.issue(PlayerId(1), address, MINUTE))
    };
    assert!(!dial().step());
    for _ in 0..2 {
        let mut raw = dial();
        run_until(&mut [&mut server], |_| raw.step());
    }
    assert_eq!(server.world().resource::<bevy_renet::RenetServer>().connected_clients(), 1);
}
