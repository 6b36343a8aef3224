//! Whatever the filters let through must not panic a connected netcode or renet.
#![no_main]

use std::{net::SocketAddr, time::Duration};

use ambit_core::wire::filter::{classify, is_safe_datagram};
use renet::{ConnectionConfig, RenetClient};
use renetcode2::{
    ClientAuthentication, NetcodeClient, NetcodeServer, ServerAuthentication, ServerConfig,
    ServerResult, ServerSocketConfig,
};

fn connected_pair(address: SocketAddr) -> (NetcodeServer, NetcodeClient) {
    let mut server = NetcodeServer::new(ServerConfig {
        current_time: Duration::ZERO,
        max_token_lifetime: 0,
        max_clients: 2,
        protocol_id: 0,
        sockets: vec![ServerSocketConfig::new(vec![address])],
        authentication: ServerAuthentication::Unsecure,
    });
    let token = ClientAuthentication::Unsecure {
        protocol_id: 0,
        client_id: 1,
        socket_id: 0,
        server_addr: address,
        user_data: None,
    };
    let mut client = NetcodeClient::new(Duration::ZERO, token).unwrap();
    while !client.is_connected() {
        let (datagram, _) = client.generate_ping().unwrap();
        match server.process_packet(0, address, datagram) {
            ServerResult::ConnectionAccepted { payload, .. }
            | ServerResult::ClientConnected { payload, .. } => {
                client.process_packet(payload);
            }
            other => panic!("the handshake failed: {other:?}"),
        }
    }
    (server, client)
}

libfuzzer_sys::fuzz_target!(|packets: Vec<&[u8]>| {
    let [peer, stranger] = ["127.0.0.1:1", "127.0.0.1:2"].map(|address| address.parse().unwrap());
    let (mut server, mut client) = connected_pair(peer);
    let mut renet = RenetClient::new(ConnectionConfig::default());
    renet.set_connected();
    for packet in packets {
        if is_safe_datagram(packet) {
            server.process_packet(0, peer, &mut packet.to_vec());
            server.process_packet(0, stranger, &mut packet.to_vec());
            client.process_packet(&mut packet.to_vec());
        }
        if classify(packet).is_ok() {
            renet.process_packet(packet);
        }
        // Gives forged acknowledgements something to refer to.
        for channel in 0..3_u8 {
            renet.send_message(channel, vec![1]);
            while renet.receive_message(channel).is_some() {}
        }
        renet.update(Duration::from_millis(100));
        renet.get_packets_to_send();
    }
});
