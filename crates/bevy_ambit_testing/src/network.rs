//! A transport with no socket: the simulation carries packets between mailboxes.

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    transport::{ClientPackets, ServerPackets},
};

#[derive(Clone)]
pub(crate) enum Arrival {
    Opened(Option<PlayerId>),
    Packet(Vec<u8>),
    Closed,
}

#[derive(Resource, Default)]
pub(crate) struct Mailbox {
    pub incoming: Vec<(u64, Arrival)>,
    pub outgoing: Vec<(u64, Vec<u8>)>,
    /// The peers that this app has sent a disconnect packet to.
    pub disconnects: Vec<u64>,
}

/// Exists on a client that has ended its session, until its last messages have arrived.
#[derive(Resource)]
pub(crate) struct Disconnecting;

pub(crate) fn mailbox(app: &mut App) -> &mut Mailbox {
    app.world_mut().resource_mut::<Mailbox>().into_inner()
}

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Mailbox>()
        .add_observer(begin_disconnect)
        .add_systems(
            PreUpdate,
            (server_receive, client_receive).chain().in_set(AmbitSystems::ReceivePackets),
        )
        .add_systems(
            PostUpdate,
            (server_send, client_send, finish_disconnect.run_if(resource_exists::<Disconnecting>))
                .chain()
                .in_set(AmbitSystems::SendPackets),
        );
}

fn server_receive(mut mailbox: ResMut<Mailbox>, mut packets: ServerPackets) {
    for (peer, arrival) in mailbox.incoming.drain(..) {
        match arrival {
            Arrival::Opened(player) => packets.open(peer, player),
            Arrival::Packet(packet) => packets.receive(peer, &packet),
            Arrival::Closed => packets.close(peer, DisconnectReason::ClosedByPeer),
        }
    }
}

fn client_receive(mut mailbox: ResMut<Mailbox>, mut packets: ClientPackets) {
    for (_, arrival) in mailbox.incoming.drain(..) {
        match arrival {
            Arrival::Opened(_) => packets.open(),
            Arrival::Packet(packet) => packets.receive(&packet),
            Arrival::Closed => packets.close(DisconnectReason::ClosedByPeer),
        }
    }
}

fn server_send(mut mailbox: ResMut<Mailbox>, mut packets: ServerPackets) {
    packets.drain(|peer, packet| mailbox.outgoing.push((peer, packet.to_vec())));
    for peer in packets.closing() {
        packets.close(peer, DisconnectReason::Requested);
        mailbox.disconnects.push(peer);
    }
}

fn client_send(mut mailbox: ResMut<Mailbox>, mut packets: ClientPackets) {
    packets.drain(|packet| mailbox.outgoing.push((0, packet.to_vec())));
}

/// As over UDP, a client whose link has failed sends no disconnect packet, and so keeps its session.
fn begin_disconnect(ended: On<Disconnected>, mut commands: Commands) {
    use DisconnectReason::*;
    if matches!(ended.reason, Requested | Refused(_) | Malformed(_)) {
        commands.insert_resource(Disconnecting);
    }
}

/// `ClientPackets` is there for as long as Ambit has a use for the link.
fn finish_disconnect(world: &mut World) {
    if world.run_system_cached(|_: ClientPackets| {}).is_err() {
        world.remove_resource::<Disconnecting>();
        world.resource_mut::<Mailbox>().disconnects.push(0);
    }
}

/// Whether a server listens, or still has last messages to deliver.
pub(crate) fn is_server_open(world: &mut World) -> bool {
    world.run_system_cached(|_: ServerPackets| {}).is_ok()
}
