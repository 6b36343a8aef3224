//! An added transport in memory. Like TCP behind a large buffer, it loses nothing and keeps the order.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Mutex, MutexGuard},
};

use bevy_ambit::transport::{DialOptions, ListenOptions, SocketEvent, Transport, TransportSocket};

pub const ADDRESS: &str = "stream://server";
const SERVER: usize = 0;
const CLIENT: usize = 1;

#[derive(Default)]
pub struct Stream {
    /// What waits for each side to read it.
    pub queues: [VecDeque<Vec<u8>>; 2],
    pub is_closed: bool,
    is_announced: [bool; 2],
    is_finished: [bool; 2],
    credit: usize,
}

pub struct Network {
    pub streams: Vec<Stream>,
    pub max_packet_bytes: usize,
    /// What a client can read in a frame.
    pub bytes_per_frame: usize,
}

#[derive(Clone)]
pub struct Streams(Arc<Mutex<Network>>);

impl Streams {
    pub fn new(max_packet_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Network {
            streams: Vec::new(),
            max_packet_bytes,
            bytes_per_frame: 1 << 20,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Network> {
        self.0.lock().unwrap()
    }

    pub fn open_count(&self) -> usize {
        self.lock().streams.iter().filter(|stream| !stream.is_closed).count()
    }
}

impl Transport for Streams {
    fn listen(&self, _: &ListenOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        Ok(Some(Box::new(Socket { network: self.clone(), side: SERVER, own: 0..usize::MAX })))
    }

    fn dial(&self, options: &DialOptions) -> io::Result<Option<Box<dyn TransportSocket>>> {
        if options.address != ADDRESS {
            return Ok(None);
        }
        let streams = &mut self.lock().streams;
        streams.push(Stream::default());
        Ok(Some(Box::new(Socket {
            network: self.clone(),
            side: CLIENT,
            own: streams.len() - 1..streams.len(),
        })))
    }
}

struct Socket {
    network: Streams,
    side: usize,
    own: std::ops::Range<usize>,
}

impl Socket {
    fn for_each_own(&self, mut visit: impl FnMut(u64, &mut Stream)) {
        for (id, stream) in self.network.lock().streams.iter_mut().enumerate() {
            if self.own.contains(&id) && !stream.is_finished[self.side] {
                visit(id as u64, stream);
            }
        }
    }
}

impl TransportSocket for Socket {
    fn receive(&mut self, handle: &mut dyn FnMut(SocketEvent)) {
        let (side, rate) = (self.side, self.network.lock().bytes_per_frame);
        self.for_each_own(|connection, stream| {
            if !std::mem::replace(&mut stream.is_announced[side], true) {
                handle(SocketEvent::Opened { connection, transport: "stream" });
            }
            let mut unlimited = usize::MAX;
            let credit = if side == CLIENT { &mut stream.credit } else { &mut unlimited };
            *credit = credit.saturating_add(rate);
            while let Some(packet) =
                stream.queues[side].pop_front_if(|packet| packet.len() <= *credit)
            {
                *credit -= packet.len();
                handle(SocketEvent::Packet { connection, packet: &packet });
            }
            if stream.queues[side].is_empty() {
                *credit = 0;
                if stream.is_closed {
                    stream.is_finished[side] = true;
                    handle(SocketEvent::Closed { connection, cause: "the stream was cut" });
                }
            }
        });
    }

    fn max_packet_bytes(&self, _: u64) -> usize {
        self.network.lock().max_packet_bytes
    }

    fn send(&mut self, connection: u64, packet: &[u8]) {
        let mut network = self.network.lock();
        assert!(packet.len() <= network.max_packet_bytes);
        let stream = &mut network.streams[connection as usize];
        if !stream.is_closed {
            stream.queues[1 - self.side].push_back(packet.into());
        }
    }

    fn close(&mut self, connection: u64) {
        let stream = &mut self.network.lock().streams[connection as usize];
        stream.is_closed = true;
        stream.is_finished[self.side] = true;
    }

    fn address(&self) -> &str {
        ADDRESS
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.for_each_own(|_, stream| stream.is_closed = true);
        }
    }
}
