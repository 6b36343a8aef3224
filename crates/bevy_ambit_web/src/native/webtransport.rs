//! Carries one connection's packets as WebTransport datagrams, on either side.

use std::time::Duration;

use bevy::prelude::*;
use wtransport::{Connection, VarInt, error::SendDatagramError, quinn};

use super::rate::ReadRate;
use crate::pipe::{PROBE, Pipe};

/// Closing drops the datagrams that have not left yet.
const CLOSE_DELAY: Duration = Duration::from_millis(40);

/// QUIC's own queue is kept short, since what waits there cannot be dropped when it is stale.
const SEND_BUFFER_BYTES: usize = 64 << 10;
const MOST_UNSENT_BYTES: usize = 8 << 10;
const ROOM_CHECK: Duration = Duration::from_millis(2);
/// Past this many checks the link counts as stalled, and is checked less often.
const QUICK_CHECKS: u32 = 50;
const STALLED_CHECK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Server,
    Client,
}

pub(super) fn transport_config(side: Side) -> quinn::TransportConfig {
    let mut config = quinn::TransportConfig::default();
    // Streams carry only HTTP/3's request and settings. The defaults would let a peer fill megabytes with them.
    config
        .max_concurrent_bidi_streams(2_u8.into())
        .max_concurrent_uni_streams(8_u8.into())
        .stream_receive_window((16_u32 << 10).into())
        .receive_window((64_u32 << 10).into())
        .datagram_receive_buffer_size(Some(if side == Side::Server {
            256 << 10
        } else {
            768 << 10
        }))
        .datagram_send_buffer_size(SEND_BUFFER_BYTES)
        // Ambit's own timeout decides when a silent peer has gone.
        .max_idle_timeout(None)
        // A browser has an idle timeout of its own.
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
            if !wait_for_room(connection, pipe).await {
                break;
            }
        }
        tokio::time::sleep(CLOSE_DELAY).await;
    };
    tokio::select! {
        cause = read => pipe.close(cause),
        () = write => {}
    }
    connection.close(VarInt::from_u32(0), b"");
}

/// Returns false if the link has stalled, and the game has given the connection up.
async fn wait_for_room(connection: &Connection, pipe: &Pipe) -> bool {
    let mut checks = 0;
    while connection.quic_connection().datagram_send_buffer_space() + MOST_UNSENT_BYTES
        < SEND_BUFFER_BYTES
    {
        let is_stalled = checks >= QUICK_CHECKS;
        if is_stalled && pipe.is_released() {
            return false;
        }
        checks = QUICK_CHECKS.min(checks + 1);
        tokio::time::sleep(if is_stalled { STALLED_CHECK } else { ROOM_CHECK }).await;
    }
    true
}
