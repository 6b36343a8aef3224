//! A transport with no socket: the simulation carries packets between mailboxes.

use bevy::prelude::*;
use bevy_ambit::{
    AmbitSystems, DisconnectReason,
    transport::{ClientPackets, ServerPackets},
};

pub(crate) enum Arrival {
    Opened,
    Packet(Vec<u8>),
    Closed,
}

#[derive(Resource, Default)]
pub(crate) struct Mailbox {
    pub incoming: Vec<(u64, Arrival)>,
    pub outgoing: Vec<(u64, Vec<u8>)>,
    /// The peers that the server has hung up on.
    pub hung_up: Vec<u64>,
}

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Mailbox>()
        .add_systems(
            PreUpdate,
            (server_receive, client_receive).chain().in_set(AmbitSystems::ReceivePackets),
        )
        .add_systems(
            PostUpdate,
            (server_send, client_send).chain().in_set(AmbitSystems::SendPackets),
        );
}

fn server_receive(mut mailbox: ResMut<Mailbox>, mut packets: ServerPackets) {
    for (peer, arrival) in mailbox.incoming.drain(..) {
        match arrival {
            Arrival::Opened => packets.open(peer),
            Arrival::Packet(packet) => packets.receive(peer, &packet),
            Arrival::Closed => packets.close(peer, DisconnectReason::ClosedByPeer),
        }
    }
}

fn client_receive(mut mailbox: ResMut<Mailbox>, mut packets: ClientPackets) {
    for (_, arrival) in mailbox.incoming.drain(..) {
        match arrival {
            Arrival::Opened => packets.open(),
            Arrival::Packet(packet) => packets.receive(&packet),
            Arrival::Closed => packets.close(DisconnectReason::ClosedByPeer),
        }
    }
}

fn server_send(mut mailbox: ResMut<Mailbox>, mut packets: ServerPackets) {
    packets.drain(|peer, packet| mailbox.outgoing.push((peer, packet)));
    for peer in packets.closing() {
        packets.close(peer, DisconnectReason::Requested);
        mailbox.hung_up.push(peer);
    }
}

fn client_send(mut mailbox: ResMut<Mailbox>, mut packets: ClientPackets) {
    packets.drain(|packet| mailbox.outgoing.push((0, packet)));
}
