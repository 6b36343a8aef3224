//! One connection's packets, on their way between the game's frames and the task that owns the socket.

use std::{
    collections::VecDeque,
    future::poll_fn,
    ops::Deref,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Poll, Waker},
    time::Duration,
};

use bevy::platform::time::Instant;

/// Ambit's packets are smaller than this, and nothing larger is taken from a peer.
pub(crate) const MAX_PACKET_BYTES: usize = 1_400;
/// A WebTransport client sends this until the server echoes it, to learn that datagrams pass both ways.
pub(crate) const PROBE: &[u8] = &[0];
/// What each packet counts for beyond its own bytes, so that tiny ones are not free.
pub(crate) const PACKET_OVERHEAD: usize = 64;
/// A queue holds at most this, which is more than Ambit sends to one peer in a frame.
const MAX_QUEUED_BYTES: usize = 768 << 10;
/// A server holds less of what a client sends, since it has many and trusts none.
const MAX_BYTES_FROM_CLIENT: usize = 256 << 10;
/// A packet that has waited this long for a full link makes way for newer ones. Ambit sends again what still matters.
const MAX_WAIT: Duration = Duration::from_millis(250);
/// The task takes this much at a time, so that the rest can still be dropped.
const BATCH_BYTES: usize = 8 << 10;

/// Packets in order. When it is full, it drops the oldest.
#[derive(Default)]
struct Queue {
    packets: VecDeque<(Instant, Vec<u8>)>,
    bytes: usize,
}

impl Queue {
    fn push(&mut self, packet: &[u8], now: Instant, limit: usize) {
        self.bytes += packet.len() + PACKET_OVERHEAD;
        self.packets.push_back((now, packet.to_vec()));
        while self.bytes > limit {
            self.pop();
        }
    }

    fn pop(&mut self) -> Option<Vec<u8>> {
        let (_, packet) = self.packets.pop_front()?;
        self.bytes -= packet.len() + PACKET_OVERHEAD;
        Some(packet)
    }

    fn drop_stale(&mut self, now: Instant) {
        while self.packets.front().is_some_and(|(queued, _)| now > *queued + MAX_WAIT) {
            self.pop();
        }
    }

    fn take(&mut self, bytes: usize) -> Vec<Vec<u8>> {
        let rest = self.bytes.saturating_sub(bytes);
        std::iter::from_fn(|| if self.bytes > rest { self.pop() } else { None }).collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Status {
    #[default]
    Connecting,
    Open,
    /// With the cause.
    Closed(String),
}

#[derive(Default)]
struct State {
    status: Status,
    incoming: Queue,
    outgoing: Queue,
    max_packet_bytes: usize,
    /// The address that a WebSocket server has given as its own.
    greeting: Option<String>,
    /// Whether the game is done with it.
    is_released: bool,
    /// Whether the game has been told to read it, and has not yet.
    is_announced: bool,
    writer: Option<Waker>,
}

pub(crate) struct Pipe {
    state: Mutex<State>,
    /// Tells a server that there is something to read, so that a frame need not visit every connection.
    announce: Option<Box<dyn Fn() + Send + Sync>>,
}

/// What the game has read from a pipe.
pub(crate) struct Reading {
    pub packets: Vec<Vec<u8>>,
    pub status: Status,
}

impl Pipe {
    /// Makes the two ends of a pipe.
    pub fn ends(announce: Option<Box<dyn Fn() + Send + Sync>>) -> (GameEnd, TaskEnd) {
        let pipe = Arc::new(Self { state: Mutex::default(), announce });
        (GameEnd(pipe.clone()), TaskEnd(pipe))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        let is_new = !std::mem::replace(&mut state.is_announced, true);
        drop(state);
        if is_new && let Some(announce) = &self.announce {
            announce();
        }
    }

    /// Says that it carries packets of up to this size, from now on.
    pub fn open(&self, max_packet_bytes: usize) {
        let mut state = self.lock();
        state.max_packet_bytes = max_packet_bytes.min(MAX_PACKET_BYTES);
        if state.status == Status::Connecting {
            state.status = Status::Open;
        }
    }

    /// Opens a client's WebSocket, with the server's first message.
    pub fn greet(&self, address: &str) {
        self.lock().greeting = Some(address.into());
        self.open(MAX_PACKET_BYTES);
    }

    /// The first cause is kept.
    pub fn close(&self, cause: impl Into<String>) {
        self.change(|state| {
            if !matches!(state.status, Status::Closed(_)) {
                state.status = Status::Closed(cause.into());
            }
        });
        self.wake_writer();
    }

    /// Takes a packet from the peer. One that is too large is cut to one byte over, for Ambit to count as rejected.
    pub fn deliver(&self, packet: &[u8]) {
        let packet = &packet[..packet.len().min(MAX_PACKET_BYTES + 1)];
        let limit = if self.announce.is_some() { MAX_BYTES_FROM_CLIENT } else { MAX_QUEUED_BYTES };
        self.change(|state| state.incoming.push(packet, Instant::now(), limit));
    }

    /// Waits for packets to send. Returns `None` once the pipe is closed, or is released and empty.
    pub async fn next_batch(&self) -> Option<Vec<Vec<u8>>> {
        poll_fn(|context| {
            let mut state = self.lock();
            let batch = state.outgoing.take(BATCH_BYTES);
            if matches!(state.status, Status::Closed(_)) || (batch.is_empty() && state.is_released)
            {
                return Poll::Ready(None);
            }
            if batch.is_empty() {
                state.writer = Some(context.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(Some(batch))
        })
        .await
    }

    pub fn is_released(&self) -> bool {
        self.lock().is_released
    }

    fn wake_writer(&self) {
        let writer = self.lock().writer.take();
        if let Some(writer) = writer {
            writer.wake();
        }
    }
}

/// The task's end. Dropping it closes the pipe, so a task that is cancelled or panics leaves none open.
pub(crate) struct TaskEnd(Arc<Pipe>);

impl Deref for TaskEnd {
    type Target = Arc<Pipe>;

    fn deref(&self) -> &Arc<Pipe> {
        &self.0
    }
}

impl Drop for TaskEnd {
    fn drop(&mut self) {
        self.close("the connection has ended");
    }
}

/// The game's end. Dropping it has the task send what is left, and close the connection.
pub(crate) struct GameEnd(Arc<Pipe>);

impl GameEnd {
    pub fn read(&self) -> Reading {
        let mut state = self.0.lock();
        state.is_announced = false;
        Reading { packets: state.incoming.take(usize::MAX), status: state.status.clone() }
    }

    pub fn greeting(&self) -> Option<String> {
        self.0.lock().greeting.clone()
    }

    pub fn max_packet_bytes(&self) -> usize {
        self.0.lock().max_packet_bytes
    }

    /// Queues a packet. If the task is waiting, it returns the waker to call at the end of the frame.
    #[must_use]
    pub fn send(&self, packet: &[u8], now: Instant) -> Option<Waker> {
        let mut state = self.0.lock();
        state.outgoing.drop_stale(now);
        state.outgoing.push(packet, now, MAX_QUEUED_BYTES);
        state.writer.take()
    }
}

impl Drop for GameEnd {
    fn drop(&mut self) {
        self.0.lock().is_released = true;
        self.0.wake_writer();
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicUsize, Ordering},
        task::Context,
    };

    use super::*;

    fn poll_batch(task: &TaskEnd) -> Poll<Option<Vec<Vec<u8>>>> {
        std::pin::pin!(task.next_batch()).poll(&mut Context::from_waker(Waker::noop()))
    }

    #[test]
    fn behind_a_full_link_only_the_latest_packets_wait() {
        let ((game, task), start) = (Pipe::ends(None), Instant::now());
        for round in 0..50_u8 {
            _ = game.send(&[round], start + Duration::from_millis(100) * round.into());
        }
        assert_eq!(poll_batch(&task), Poll::Ready(Some(vec![vec![47], vec![48], vec![49]])));
        assert_eq!(poll_batch(&task), Poll::Pending);
    }

    #[test]
    fn a_game_that_does_not_read_is_told_once_and_keeps_a_bounded_tail() {
        let announcements = Arc::new(AtomicUsize::new(0));
        let count = announcements.clone();
        let (game, task) =
            Pipe::ends(Some(Box::new(move || _ = count.fetch_add(1, Ordering::Relaxed))));
        for number in 0..10_000_u32 {
            task.deliver(&number.to_le_bytes().repeat(250));
        }
        assert_eq!(announcements.load(Ordering::Relaxed), 1);
        let packets = game.read().packets;
        assert_eq!(packets.len(), MAX_BYTES_FROM_CLIENT / (1_000 + PACKET_OVERHEAD));
        assert!(packets.last().unwrap().starts_with(&9_999_u32.to_le_bytes()));

        drop(task);
        assert_eq!(announcements.load(Ordering::Relaxed), 2);
        assert!(matches!(game.read().status, Status::Closed(_)));
    }

    #[test]
    fn what_was_sent_before_the_release_still_goes() {
        let (game, task) = Pipe::ends(None);
        _ = game.send(&[7], Instant::now());
        drop(game);
        assert_eq!(poll_batch(&task), Poll::Ready(Some(vec![vec![7]])));
        assert_eq!(poll_batch(&task), Poll::Ready(None));
    }
}
