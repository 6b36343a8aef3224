//! Carries one connection's packets over WebSocket, on either side. Each binary message is one packet.

use std::time::{Duration, Instant};

use futures_util::{SinkExt, StreamExt};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::watch,
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Error, Message, protocol::WebSocketConfig},
};

use super::{backlog::Backlog, rate::ReadRate};
use crate::pipe::Pipe;

/// A larger message ends the connection. It has room for a packet, and for the server's greeting.
const MAX_MESSAGE_BYTES: usize = 4 << 10;
/// How often a write that is blocked checks whether anyone still wants it.
const RELEASE_CHECK: Duration = Duration::from_secs(1);

/// A TCP connection, with or without TLS.
pub(super) trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

pub(super) type Socket = WebSocketStream<Box<dyn ByteStream>>;

pub(super) fn config() -> WebSocketConfig {
    // The defaults take 256 KiB for each connection, and let a peer take 64 MiB more.
    WebSocketConfig::default()
        .read_buffer_size(2 << 10)
        .write_buffer_size(8 << 10)
        .max_write_buffer_size(64 << 10)
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES))
}

/// Sends at once, and keeps little in the system's buffer, where a stale packet could not be dropped.
/// Where the system refuses an option, the connection is only slower.
pub(super) fn tune(stream: &TcpStream) {
    _ = stream.set_nodelay(true);
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(4 << 10);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let _ = SockRef::from(stream).set_send_buffer_size(32 << 10);
}

/// Runs until either side ends the connection.
pub(super) async fn carry(socket: Socket, pipe: &Pipe, mut rate: ReadRate) {
    let (mut sink, mut stream) = socket.split();
    let (backlog, mut room) = watch::channel(Backlog::default());
    let read = async {
        loop {
            let message = match stream.next().await {
                Some(Ok(Message::Close(Some(frame)))) if !frame.reason.is_empty() => {
                    break frame
                        .reason
                        .chars()
                        .filter(|character| !character.is_control())
                        .collect();
                }
                Some(Ok(Message::Close(_))) | None => break "the other side closed it".into(),
                Some(Ok(message)) => message,
                Some(Err(error)) => break error.to_string(),
            };
            match &message {
                Message::Binary(packet) => pipe.deliver(packet),
                Message::Text(greeting) => pipe.greet(greeting),
                Message::Pong(_) => {
                    backlog.send_modify(|backlog| backlog.handle_pong(Instant::now()))
                }
                _ => {}
            }
            rate.spend(message.len()).await;
        }
    };
    let write = async {
        while let Some(batch) = pipe.next_batch().await {
            let mut needs_ping = false;
            let bytes = batch.iter().map(Vec::len).sum();
            backlog.send_if_modified(|backlog| {
                needs_ping = backlog.handle_write(bytes, Instant::now());
                false
            });
            for packet in batch {
                sink.feed(Message::binary(packet)).await?;
            }
            if needs_ping {
                sink.feed(Message::Ping(Default::default())).await?;
            }
            sink.flush().await?;
            // Meanwhile the pipe drops what goes stale.
            _ = room.wait_for(|backlog| !backlog.is_full(Instant::now())).await;
        }
        sink.close().await?;
        // Closing a socket with unread bytes resets it, and the peer could then lose the last packets.
        std::future::pending::<Result<(), Error>>().await
    };
    // A peer that reads nothing must not keep its connection after the game has given it up.
    let give_up = async {
        while !pipe.is_released() {
            tokio::time::sleep(RELEASE_CHECK).await;
        }
        tokio::time::sleep(RELEASE_CHECK).await;
    };
    let cause: String = tokio::select! {
        biased;
        cause = read => cause,
        Err(error) = write => error.to_string(),
        () = give_up => return,
    };
    pipe.close(cause);
    // This answers the peer's close frame, without which a browser reports a failure.
    _ = tokio::time::timeout(RELEASE_CHECK, sink.close()).await;
}
