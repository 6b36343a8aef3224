//! Captures what a test logs.

use std::{
    io,
    sync::{Arc, Mutex},
};

use bevy::log::{
    Level,
    tracing::{Dispatch, dispatcher, subscriber::NoSubscriber},
    tracing_subscriber,
};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Returns the result of `work`, and what this thread has logged meanwhile.
pub fn logged<T>(level: Level, work: impl FnOnce() -> T) -> (T, String) {
    let log = Log::default();
    let writer = log.clone();
    let logger = tracing_subscriber::fmt().with_max_level(level).with_ansi(false);
    // With only one dispatcher, `tracing` would let another test's thread disable a log line for good.
    let _second = Dispatch::new(NoSubscriber::new());
    let dispatch = Dispatch::new(logger.with_writer(move || writer.clone()).finish());
    let result = dispatcher::with_default(&dispatch, work);
    let text = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    (result, text)
}
