//! A client's socket: first the choice of a transport, and then the connection over it.

use std::{task::Waker, time::Duration};

use bevy::platform::time::Instant;
use bevy_ambit::transport::{SocketEvent, TransportSocket};

use crate::{
    pipe::{PROBE, Status},
    selection::{Chosen, Selection},
};

/// A longer frame counts as this long. While a page is busy its connections make no progress either.
const LONGEST_STEP: Duration = Duration::from_millis(250);
/// The id of its one connection.
const CONNECTION: u64 = 0;

enum Stage {
    Selecting { selection: Box<Selection>, polled: Instant },
    Open(Chosen),
    Closed,
}

pub(crate) struct WebClient {
    stage: Stage,
    writer: Option<Waker>,
}

impl WebClient {
    pub fn new(selection: Selection) -> Self {
        Self {
            stage: Stage::Selecting { selection: Box::new(selection), polled: Instant::now() },
            writer: None,
        }
    }

    fn fail(&mut self, cause: &str, handle: &mut dyn FnMut(SocketEvent)) {
        self.stage = Stage::Closed;
        handle(SocketEvent::Closed { connection: CONNECTION, cause });
    }
}

impl TransportSocket for WebClient {
    fn receive(&mut self, handle: &mut dyn FnMut(SocketEvent)) {
        match &mut self.stage {
            Stage::Selecting { selection, polled } => {
                let now = Instant::now();
                let step = now - std::mem::replace(polled, now);
                match selection.poll(step.min(LONGEST_STEP)) {
                    Some(Ok(chosen)) => {
                        handle(SocketEvent::Opened {
                            connection: CONNECTION,
                            transport: chosen.transport,
                        });
                        self.stage = Stage::Open(chosen);
                    }
                    Some(Err(causes)) => self.fail(&causes, handle),
                    None => {}
                }
            }
            Stage::Open(Chosen { transport, pipe }) => {
                let reading = pipe.read();
                for packet in reading.packets.iter().filter(|packet| *packet != PROBE) {
                    handle(SocketEvent::Packet { connection: CONNECTION, packet });
                }
                if let Status::Closed(cause) = reading.status {
                    let cause = format!("the {transport} connection was lost: {cause}");
                    self.fail(&cause, handle);
                }
            }
            Stage::Closed => {}
        }
    }

    fn max_packet_bytes(&self, _: u64) -> usize {
        if let Stage::Open(chosen) = &self.stage { chosen.pipe.max_packet_bytes() } else { 0 }
    }

    fn send(&mut self, _: u64, packet: &[u8]) {
        if let Stage::Open(chosen) = &self.stage
            && let Some(writer) = chosen.pipe.send(packet, Instant::now())
        {
            self.writer = Some(writer);
        }
    }

    fn flush(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.wake();
        }
    }

    fn close(&mut self, _: u64) {
        self.flush();
        self.stage = Stage::Closed;
    }
}
