//! A TCP proxy on loopback that can stop passing on what its clients send.
//!
//! The sockets stay open meanwhile, so each end sees what it would if the other's process were paused.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    thread,
    time::Duration,
};

#[derive(Default)]
struct Meter {
    uploaded: usize,
    /// What `uploaded` may reach.
    limit: Option<usize>,
}

impl Meter {
    fn room(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit - self.uploaded)
    }
}

#[derive(Default)]
struct Valve {
    meter: Mutex<Meter>,
    changed: Condvar,
}

pub struct Proxy {
    pub address: String,
    valve: Arc<Valve>,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy =
            Self { address: listener.local_addr().unwrap().to_string(), valve: Arc::default() };
        let (server, valve) = (server.to_string(), proxy.valve.clone());
        thread::spawn(move || {
            for client in listener.incoming() {
                let (client, server) = (client.unwrap(), TcpStream::connect(&server).unwrap());
                let mut down = (server.try_clone().unwrap(), client.try_clone().unwrap());
                thread::spawn(move || {
                    _ = io::copy(&mut down.0, &mut down.1);
                    _ = down.1.shutdown(Shutdown::Both);
                });
                let valve = valve.clone();
                thread::spawn(move || {
                    _ = upload(&client, &server, &valve);
                    _ = server.shutdown(Shutdown::Both);
                });
            }
        });
        proxy
    }

    /// The bytes that it has passed on from its clients.
    pub fn uploaded(&self) -> usize {
        self.valve.meter.lock().unwrap().uploaded
    }

    pub fn pause_after(&self, bytes: usize) {
        let mut meter = self.valve.meter.lock().unwrap();
        meter.limit = Some(meter.uploaded + bytes);
    }

    pub fn wait_until_paused(&self) {
        let meter = self.valve.meter.lock().unwrap();
        let is_flowing = |meter: &mut Meter| meter.room() > 0;
        let waited =
            self.valve.changed.wait_timeout_while(meter, Duration::from_secs(60), is_flowing);
        let timed_out = waited.unwrap().1.timed_out();
        assert!(!timed_out, "the upload has ended early");
    }

    pub fn resume(&self) {
        self.valve.meter.lock().unwrap().limit = None;
        self.valve.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.resume();
    }
}

fn upload(mut client: &TcpStream, mut server: &TcpStream, valve: &Valve) -> io::Result<()> {
    let mut buffer = [0; 8_192];
    while let length @ 1.. = client.read(&mut buffer)? {
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            let meter = valve.meter.lock().unwrap();
            let mut meter = valve.changed.wait_while(meter, |meter| meter.room() == 0).unwrap();
            let (now, later) = rest.split_at(rest.len().min(meter.room()));
            meter.uploaded += now.len();
            server.write_all(now)?;
            valve.changed.notify_all();
            rest = later;
        }
    }
    Ok(())
}
