//! Opens and closes renet together with the transport, and keeps both until an ended session's last
//! reliable messages have arrived.

use std::{io, time::Duration};

use ambit_core::wire::bundle::Bundler;
use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_renet::{RenetClient, RenetServer, renet};

use super::{
    channels::renet_config,
    drains::{ClientDrain, ServerDrain, UnfinishedHandoff},
    flush::{Flush, Flushes},
    server::peers::PeerChanges,
};
use crate::{
    io::{
        drain::DisconnectPacket,
        options::{Connect, Listen},
        packets::{ClientQueues, PacketQueues, Peers, ServerQueues, THE_SERVER},
        transport::SessionTransport,
    },
    shared::systems::call_later,
};

/// Exists while renet's resource outlives its session, for a game's own transport. That has only one
/// way in and out, so it lingers only until the app next listens or connects.
#[derive(Resource)]
pub(crate) enum CustomLinger {
    Server(Flushes),
    Client(Box<Flush>),
}

#[derive(SystemParam)]
pub(crate) struct Link<'w, 's> {
    pub transport: SessionTransport<'w, 's>,
    server: Option<ResMut<'w, RenetServer>>,
    client: Option<ResMut<'w, RenetClient>>,
    custom_linger: Option<Res<'w, CustomLinger>>,
    commands: Commands<'w, 's>,
}

impl Link<'_, '_> {
    pub fn open_server(&mut self, listen: &Listen) -> io::Result<()> {
        self.end_custom_linger();
        self.transport.open_server(listen)?;
        self.commands.insert_resource(RenetServer::new(renet_config()));
        self.commands.insert_resource(PeerChanges::default());
        Ok(())
    }

    pub fn open_client(&mut self, connect: Connect) -> io::Result<()> {
        self.end_custom_linger();
        self.transport.open_client(connect)?;
        self.commands.insert_resource(RenetClient::new(renet_config()));
        Ok(())
    }

    /// Makes the standby connection the client's own, and returns the address of its server.
    pub fn promote_standby(&mut self, disconnect_packet: DisconnectPacket) -> Option<String> {
        let mut renet = RenetClient::new(renet_config());
        // The hello can then leave in this frame.
        if self.transport.is_standby_connected() {
            renet.set_connected();
        }
        let address = self.transport.promote_standby(disconnect_packet)?;
        self.commands.insert_resource(renet);
        Some(address)
    }

    /// Closes at once, whatever is still on its way.
    pub fn close(&mut self, disconnect_packet: DisconnectPacket) {
        self.transport.close(disconnect_packet);
        self.commands.remove_resource::<CustomLinger>();
        self.commands.remove_resource::<RenetServer>();
        self.commands.remove_resource::<RenetClient>();
    }

    /// Closes a server's side once `flushes` are over.
    pub fn close_server_after(&mut self, mut flushes: Flushes) {
        // After an offline game, there is no transport, or only an earlier session's.
        let Some(server) = self.server.as_mut().filter(|_| self.custom_linger.is_none()) else {
            return;
        };
        flushes.retain(|&peer, flush| !flush.is_over(&(&mut server.0, peer)));
        if self.transport.owns_socket() {
            let own = Flushes::from_iter(
                flushes.extract_if(.., |&peer, _| Peers::of(peer) == Peers::Own),
            );
            let mut renet = renet::RenetServer::new(renet_config());
            for &peer in own.keys() {
                renet.add_connection(peer);
            }
            self.transport.drain(Box::new(ServerDrain { renet, flushes: own }));
        }
        if !flushes.is_empty() {
            for peer in server.clients_id() {
                if !flushes.contains_key(&peer) {
                    server.disconnect(peer);
                }
            }
            return self.commands.insert_resource(CustomLinger::Server(flushes));
        }
        self.close(DisconnectPacket::Send);
    }

    /// Closes a client's side once `flush` is over.
    pub fn close_client_after(&mut self, mut flush: Flush, handoff: Option<UnfinishedHandoff>) {
        flush.expects_more = handoff.is_some();
        if let Some(client) = &mut self.client
            && !flush.is_over(&client.0)
        {
            if !self.transport.owns_socket() {
                return self.commands.insert_resource(CustomLinger::Client(Box::new(flush)));
            }
            let renet = std::mem::replace(&mut client.0, renet::RenetClient::new(renet_config()));
            self.transport.drain(Box::new(ClientDrain { renet, flush, handoff, is_done: false }));
        }
        self.close(DisconnectPacket::Send);
    }

    /// Gives up an earlier session's last messages, if they need the transport that a new one will.
    fn end_custom_linger(&mut self) {
        if self.custom_linger.is_some() {
            self.close(DisconnectPacket::Send);
        }
    }
}

pub(crate) fn close_link(In(disconnect_packet): In<DisconnectPacket>, mut link: Link) {
    link.close(disconnect_packet);
}

pub(crate) fn flush_custom_transport(
    mut linger: ResMut<CustomLinger>,
    server: (Option<ResMut<RenetServer>>, Option<ResMut<ServerQueues>>),
    mut changes: ResMut<PeerChanges>,
    client: (Option<ResMut<RenetClient>>, Option<ResMut<ClientQueues>>),
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    let now = time.elapsed();
    let goes_on = match (&mut *linger, server, client) {
        (CustomLinger::Server(flushes), (Some(mut renet), Some(mut queues)), _) => {
            flush_server(flushes, &mut renet, &mut queues, &mut changes, now)
        }
        (CustomLinger::Client(flush), _, (Some(mut renet), Some(mut queues))) => {
            flush_client(flush, &mut renet, &mut queues, now)
        }
        _ => false,
    };
    if !goes_on {
        commands.queue(call_later(close_link, DisconnectPacket::Send));
    }
}

/// Returns false a frame after the last flush, when the transport has hung up on its peer.
fn flush_server(
    flushes: &mut Flushes,
    renet: &mut RenetServer,
    queues: &mut ServerQueues,
    changes: &mut PeerChanges,
    now: Duration,
) -> bool {
    let goes_on = !flushes.is_empty();
    for (peer, datagram) in queues.packets.arrivals.iter() {
        if let Some(flush) = flushes.get_mut(&peer) {
            flush.receive(datagram, now);
        }
    }
    queues.clear_arrivals();
    // Whatever no transport has taken is lost.
    queues.packets.departures.clear();
    flushes.retain(|&peer, flush| {
        let out = Bundler::new(&mut queues.packets.departures, peer);
        let goes_on = flush.send(&mut (&mut renet.0, peer), out, now);
        if !goes_on {
            renet.disconnect(peer);
        }
        goes_on
    });
    changes.end_frame(renet, queues, true);
    goes_on
}

fn flush_client(
    flush: &mut Flush,
    renet: &mut RenetClient,
    queues: &mut ClientQueues,
    now: Duration,
) -> bool {
    let PacketQueues { arrivals, departures } = &mut queues.packets;
    for (_, datagram) in arrivals.iter() {
        flush.receive(datagram, now);
    }
    arrivals.clear();
    departures.clear();
    queues.closed.is_none() && flush.send(&mut renet.0, Bundler::new(departures, THE_SERVER), now)
}
