//! Moves packets in and out of an app by hand, with no socket.

use std::{ops::Range, time::Duration};

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{
    prelude::*,
    transport::{ClientPackets, ServerPackets},
};
use bevy_ambit_testing::headless_app;

/// Packets with their peers, in one buffer, as a socket would hold them.
#[derive(Default)]
pub struct Tray {
    bytes: Vec<u8>,
    packets: Vec<(u64, Range<usize>)>,
}

impl Tray {
    pub fn push(&mut self, peer: u64, packet: &[u8]) {
        self.packets.push((peer, self.bytes.len()..self.bytes.len() + packet.len()));
        self.bytes.extend_from_slice(packet);
    }

    pub fn drain(&mut self, mut take: impl FnMut(u64, &[u8])) {
        self.packets.drain(..).for_each(|(peer, range)| take(peer, &self.bytes[range]));
        self.bytes.clear();
    }
}

#[derive(Resource, Default)]
pub struct Carrier {
    pub opening: Vec<u64>,
    pub incoming: Tray,
    pub outgoing: Tray,
}

pub fn carrier(app: &mut App) -> &mut Carrier {
    app.world_mut().resource_mut::<Carrier>().into_inner()
}

fn start(game: impl FnOnce(&mut App), frame: Duration, begin: fn(&mut Commands)) -> App {
    let mut app = headless_app(|app| game(app.init_resource::<Carrier>()));
    // Bevy's first frame takes no time.
    app.insert_resource(TimeUpdateStrategy::ManualDuration(frame)).update();
    begin(&mut app.world_mut().commands());
    app.world_mut().flush();
    app
}

/// A listening server, each of whose frames takes `frame` of virtual time.
pub fn server(game: impl Plugin, frame: Duration) -> App {
    let receive = |carrier: ResMut<Carrier>, mut packets: ServerPackets| {
        let Carrier { opening, incoming, .. } = carrier.into_inner();
        opening.drain(..).for_each(|peer| packets.open(peer, None));
        incoming.drain(|peer, packet| packets.receive(peer, packet));
    };
    let send = |mut carrier: ResMut<Carrier>, mut packets: ServerPackets| {
        packets.drain(|peer, packet| carrier.outgoing.push(peer, packet));
        for peer in packets.closing() {
            packets.close(peer, DisconnectReason::Requested);
        }
    };
    let set_up = |app: &mut App| {
        app.add_plugins(game)
            .add_systems(PreUpdate, receive.in_set(AmbitSystems::ReceivePackets))
            .add_systems(PostUpdate, send.in_set(AmbitSystems::SendPackets));
    };
    start(set_up, frame, |commands| commands.listen(Listen::custom_transport()))
}

/// A connecting client.
pub fn client(game: impl Plugin, frame: Duration) -> App {
    let receive = |mut carrier: ResMut<Carrier>, mut packets: ClientPackets| {
        packets.open();
        carrier.incoming.drain(|_, packet| packets.receive(packet));
    };
    let send = |mut carrier: ResMut<Carrier>, mut packets: ClientPackets| {
        packets.drain(|packet| carrier.outgoing.push(0, packet));
    };
    let set_up = |app: &mut App| {
        app.add_plugins(game)
            .add_systems(PreUpdate, receive.in_set(AmbitSystems::ReceivePackets))
            .add_systems(PostUpdate, send.in_set(AmbitSystems::SendPackets));
    };
    start(set_up, frame, |commands| commands.connect(Connect::custom_transport()))
}
