//! Carries one connection's packets as WebTransport datagrams, on either side.

use std::time::Duration;

use bevy::prelude::*;
use wtransport::{Connection, VarInt, error::SendDatagramError, quinn};

use super::rate::ReadRate;
use crate::pipe::{PROBE, Pipe};

/// Closing drops the datagrams that have not left yet.
const CLOSE_DELAY: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Server,
    Client,
}

pub(super) fn transport_config() -> quinn::TransportConfig {
    let mut config = quinn::TransportConfig::default();
    // Streams carry only HTTP/3's request and settings. The defaults would let a peer fill megabytes with them.
    config
        .max_concurrent_bidi_streams(2_u8.into())
        .max_concurrent_uni_streams(8_u8.into())
        .stream_receive_window((16_u32 << 10).into())
        .receive_window((64_u32 << 10).into())
        .datagram_receive_buffer_size(Some(128 << 10))
        // When this is full the oldest datagrams are dropped. It holds the largest round.
        .datagram_send_buffer_size(192 << 10)
        // Ambit's own timeout decides when a silent peer has gone, even if it is longer than QUIC's.
        .keep_alive_interval(Some(Duration::from_secs(10)));
    config
}

/// Opens the pipe, or says how large its packets may be now. That grows as QUIC explores the path.
pub(super) fn open(connection: &Connection, pipe: &Pipe) {
    // wtransport subtracts its header from QUIC's limit unchecked, and the peer chooses that limit.
    let has_room = connection.quic_connection().max_datagram_size().is_some_and(|size| size > 8);
    pipe.open(if has_room { connection.max_datagram_size().unwrap_or(0) } else { 0 });
}

/// Runs until either side ends the connection.
pub(super) async fn carry(connection: &Connection, pipe: &Pipe, mut rate: ReadRate, side: Side) {
    let read = async {
        loop {
            let datagram = match connection.receive_datagram().await {
                Ok(datagram) => datagram,
                Err(error) => break error.to_string(),
            };
            if side == Side::Server && *datagram == *PROBE {
                _ = connection.send_datagram(PROBE);
            } else {
                pipe.deliver(&datagram);
            }
            rate.spend(datagram.len()).await;
        }
    };
    let write = async {
        while let Some(batch) = pipe.next_batch().await {
            for packet in batch {
                if let Err(SendDatagramError::TooLarge) = connection.send_datagram(&packet) {
                    warn_once!(
                        "a WebTransport path has narrowed, and a packet of {} bytes was lost; later ones are split to fit",
                        packet.len()
                    );
                }
            }
            open(connection, pipe);
        }
        tokio::time::sleep(CLOSE_DELAY).await;
    };
    tokio::select! {
        cause = read => pipe.close(cause),
        () = write => {}
    }
    connection.close(VarInt::from_u32(0), b"");
}
