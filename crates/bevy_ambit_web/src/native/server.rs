//! A server's socket, as the game's thread sees it.

use std::{
    io,
    sync::{Arc, mpsc},
    task::Waker,
    thread::{self, JoinHandle},
};

use bevy::platform::{collections::HashMap, time::Instant};
use bevy_ambit::transport::{ListenOptions, SocketEvent, TransportSocket};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

use super::{
    hub::{Hub, Opened},
    listeners::Listeners,
};
use crate::{
    pipe::{GameEnd, Status},
    settings::Settings,
};

/// The sockets get half the cores, up to this many. The game needs the rest.
const MAX_THREADS: usize = 4;

pub(crate) struct WebServer {
    hub: Arc<Hub>,
    connections: HashMap<u64, GameEnd>,
    address: String,
    /// The tasks that have been given packets in this frame.
    writers: Vec<Waker>,
    runtime: Handle,
    /// Dropping the sender ends the thread.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl WebServer {
    pub fn start(settings: &Settings, options: &ListenOptions) -> io::Result<Self> {
        let hub = Arc::new(Hub::default());
        let listeners = Listeners::bind(settings, options, hub.clone())?;
        let (stop, stopped) = oneshot::channel();
        let (report, started) = mpsc::channel();
        // The runtime lives on a thread of its own, since dropping one panics if the game runs inside another.
        let thread = thread::Builder::new().name("ambit web".into()).spawn(move || {
            if let Err(error) = serve(listeners, stopped, &report) {
                _ = report.send(Err(error));
            }
        })?;
        let runtime = started.recv().map_err(io::Error::other)??;
        Ok(Self {
            address: hub.address(),
            hub,
            connections: HashMap::new(),
            writers: Vec::new(),
            runtime,
            thread: Some((stop, thread)),
        })
    }
}

fn serve(
    mut listeners: Listeners,
    stopped: oneshot::Receiver<()>,
    report: &mpsc::Sender<io::Result<Handle>>,
) -> io::Result<()> {
    let threads =
        thread::available_parallelism().map_or(1, |cores| cores.get() / 2).clamp(1, MAX_THREADS);
    let runtime = Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("ambit web")
        .enable_all()
        .build()?;
    runtime.block_on(async {
        listeners.start()?;
        _ = report.send(Ok(Handle::current()));
        tokio::select! {
            _ = stopped => {}
            () = listeners.watch_certificate() => {}
        }
        listeners.finish().await;
        Ok(())
    })
}

impl TransportSocket for WebServer {
    fn receive(&mut self, handle: &mut dyn FnMut(SocketEvent)) {
        let events = self.hub.take_events();
        if let Some(address) = events.new_address {
            self.address = address;
        }
        for Opened { connection, transport, pipe } in events.opened {
            self.connections.insert(connection, pipe);
            handle(SocketEvent::Opened { connection, transport });
        }
        for connection in events.readable {
            let Some(reading) = self.connections.get(&connection).map(GameEnd::read) else {
                continue;
            };
            for packet in &reading.packets {
                handle(SocketEvent::Packet { connection, packet });
            }
            if let Status::Closed(cause) = &reading.status {
                self.connections.remove(&connection);
                handle(SocketEvent::Closed {
                    connection,
                    cause: &format!("the connection was lost: {cause}"),
                });
            }
        }
    }

    fn max_packet_bytes(&self, connection: u64) -> usize {
        self.connections.get(&connection).map_or(0, GameEnd::max_packet_bytes)
    }

    fn send(&mut self, connection: u64, packet: &[u8]) {
        if let Some(pipe) = self.connections.get(&connection) {
            self.writers.extend(pipe.send(packet, Instant::now()));
        }
    }

    fn flush(&mut self) {
        // Waking each task from this thread could cost a system call for each.
        if !self.writers.is_empty() {
            let writers = std::mem::take(&mut self.writers);
            self.runtime.spawn(async move { writers.into_iter().for_each(Waker::wake) });
        }
    }

    fn close(&mut self, connection: u64) {
        self.connections.remove(&connection);
    }

    fn address(&self) -> &str {
        &self.address
    }
}

impl Drop for WebServer {
    /// Waits for the thread, so that the ports are free for the next `listen`.
    fn drop(&mut self) {
        self.flush();
        self.connections.clear();
        drop(self.hub.take_events());
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
