//! Whatever the filters let through must not panic a connected netcode, and nothing may panic the reliable channel.
#![no_main]

use std::{net::SocketAddr, time::Duration};

use ambit_core::{
    congestion::CongestionController,
    reliable::{OutgoingMessages, Receiver, Sender},
    wire::{
        bundle::Bundler,
        filter::is_safe_datagram,
        packet_buffer::PacketBuffer,
        renet::{Packet, RenetPacket},
    },
};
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
    let (mut sender, mut receiver) = (Sender::default(), Receiver::default());
    let (mut congestion, mut now) = (CongestionController::default(), Duration::ZERO);
    for packet in packets {
        if is_safe_datagram(packet) {
            server.process_packet(0, peer, &mut packet.to_vec());
            server.process_packet(0, stranger, &mut packet.to_vec());
            client.process_packet(&mut packet.to_vec());
        }
        if let Ok(packet) = Packet::open(packet) {
            _ = match packet.sort {
                RenetPacket::Reliable => receiver.handle_packet(packet, |_| {}),
                RenetPacket::Unreliable => packet.for_each_message(|_, _| Ok(())),
                RenetPacket::Ack => {
                    receiver.handle_other_packet(&packet);
                    sender.handle_ack(packet, &mut congestion, now)
                }
            };
        }
        now += Duration::from_millis(100);
        let mut datagrams = PacketBuffer::default();
        let mut out = Bundler::new(&mut datagrams, 0);
        // Gives forged acknowledgements something to refer to.
        let mut unsent = OutgoingMessages::default();
        unsent.push(&[1]);
        sender.send(&mut unsent, &mut congestion, &mut out, now);
        receiver.send_ack(&mut out);
    }
});
