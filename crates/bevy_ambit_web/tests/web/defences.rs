//! Peers that break the rules, beside a player who must not notice.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    thread,
};

use tokio_tungstenite::tungstenite::{self, Message, WebSocket, client::IntoClientRequest};
use wtransport::{
    ClientConfig, Connection, Endpoint, endpoint::ConnectOptions, error::ConnectingError,
};

use crate::game::*;

fn tcp(server: &App) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port(server))).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

fn websocket(server: &App, origin: &str) -> WebSocket<TcpStream> {
    let mut request = "ws://127.0.0.1/".into_client_request().unwrap();
    request.headers_mut().insert("origin", origin.parse().unwrap());
    tungstenite::client(request, tcp(server)).unwrap().0
}

async fn webtransport(address: &str, origin: &str) -> Result<Connection, ConnectingError> {
    let (url, hashes) = address.split_once("#sha256=").unwrap();
    let hash =
        std::array::from_fn(|at| u8::from_str_radix(&hashes[2 * at..2 * at + 2], 16).unwrap());
    let config = ClientConfig::builder().with_bind_address(([127, 0, 0, 1], 0).into());
    let endpoint =
        Endpoint::client(config.with_server_certificate_hashes([hash.into()]).build()).unwrap();
    endpoint.connect(ConnectOptions::builder(url).add_header("origin", origin)).await
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn server_with_player() -> (App, App) {
    let mut server = server(default());
    let whole = address(&server);
    let player = joined(&mut server, WebPlugin::default().only_websocket(), whole);
    (server, player)
}

/// Reads until the server has closed the connection.
#[track_caller]
fn assert_closed(mut stream: &TcpStream) {
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert!(
            !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut),
            "it is still open"
        );
    }
}

#[test]
fn a_page_from_another_origin_is_refused_over_both_and_told_why() {
    let (runtime, listed) =
        (runtime(), WebPlugin::default().allow_origins(["https://example.com"]));
    for (web, allowed, refused) in [
        (listed, "https://example.com", "http://localhost:8080"),
        (WebPlugin::default(), "http://localhost:8080", "https://example.com"),
    ] {
        let server = server(web);
        assert_eq!(websocket(&server, allowed).read().unwrap(), Message::text(address(&server)));
        let Message::Close(Some(frame)) = websocket(&server, refused).read().unwrap() else {
            panic!("it was let in")
        };
        assert!(frame.reason.contains("allow_origins"));

        assert!(runtime.block_on(webtransport(&address(&server), allowed)).is_ok());
        let refusal = runtime.block_on(webtransport(&address(&server), refused));
        assert!(matches!(refusal, Err(ConnectingError::SessionRejected)));
    }
}

#[test]
fn connections_that_stall_at_any_stage_are_closed_and_keep_nobody_out() {
    let (mut server, mut player) = server_with_player();
    let runtime = runtime();
    let silent = Vec::from_iter((0..100).map(|_| tcp(&server)));
    let mut half_a_request = tcp(&server);
    half_a_request.write_all(b"GET / HTTP/1.1\r\nHost: a").unwrap();
    let idle_websocket = websocket(&server, "http://localhost").into_inner();
    let idle_session =
        runtime.block_on(webtransport(&address(&server), "http://localhost")).unwrap();

    for (_, web) in each_transport() {
        let whole = address(&server);
        drop(joined(&mut server, web, whole));
    }
    let waiting = thread::spawn(move || {
        silent.iter().chain([&half_a_request, &idle_websocket]).for_each(assert_closed);
        runtime.block_on(idle_session.closed());
    });
    run_until(&mut [&mut server, &mut player], |_| waiting.is_finished());
    waiting.join().unwrap();
    assert_plays(&mut server, &mut player);
}

#[test]
fn an_oversized_message_ends_only_its_own_connection() {
    let (mut server, mut player) = server_with_player();
    let mut socket = websocket(&server, "http://localhost");
    socket.send(Message::binary(vec![0; 2_000])).unwrap();
    run_until(&mut [&mut server], |apps| {
        apps[0].world().resource::<AmbitStats>().rejected_datagrams == 1
    });

    // This is the head of a masked binary frame of a gigabyte.
    let mut stream = socket.into_inner();
    stream.write_all(&[0x82, 0xff, 0, 0, 0, 0, 0x40, 0, 0, 0, 1, 2, 3, 4]).unwrap();
    assert_closed(&stream);
    assert_plays(&mut server, &mut player);
}

#[test]
fn a_flood_is_read_no_faster_than_the_limit() {
    const RATE: u32 = 20_000;
    let mut server = app(default(), |_| {});
    server.world_mut().resource_mut::<AmbitSettings>().max_receive_rate = RATE;
    command(&mut server, |commands| commands.listen("127.0.0.1:0"));
    let started = std::time::Instant::now();
    let mut socket = websocket(&server, "http://localhost");
    let runtime = runtime();
    let session = runtime.block_on(webtransport(&address(&server), "http://localhost")).unwrap();
    socket.get_mut().set_nonblocking(true).unwrap();
    for _ in 0..300 {
        for _ in 0..10 {
            _ = socket.send(Message::binary(vec![0; 1_000]));
            _ = session.send_datagram([0; 1_000]);
        }
        step(&mut [&mut server]);
    }
    // A slower machine only allows more. The flood was 6 MB.
    let allowed = 2 * 4 * u64::from(RATE) * (started.elapsed().as_secs() + 2);
    let read = server.world().resource::<AmbitStats>().wire_bytes_received;
    assert!((1..=allowed).contains(&read), "{read} of {allowed}");
}

#[test]
fn a_new_session_has_its_own_origins_while_the_last_one_lingers_on_the_port() {
    let mut server = app(default(), |commands| {
        commands.listen(Listen::on("127.0.0.1:0").allow_unauthenticated())
    });
    let (whole, port) = (address(&server), port(&server));
    let _player = joined(&mut server, default(), whole);
    post(&mut server, Numbered(0, vec![0; 50_000]));
    command(&mut server, |commands| commands.disconnect());
    command(&mut server, |commands| commands.listen(format!("127.0.0.1:{port}")));
    assert!(websocket(&server, "https://example.com").read().unwrap().is_close());
}
