//! Finds the transport that works: WebTransport if it can, and otherwise WebSocket.

use std::{sync::Arc, time::Duration};

use bevy::{platform::time::Instant, prelude::*};

use crate::{
    address::{Url, WebAddress, WebTransportAddress},
    pipe::{GameEnd, PROBE, Pipe, Status, TaskEnd},
    settings::{WEBSOCKET, WEBTRANSPORT},
};

/// WebSocket is dialled too if WebTransport has not answered after this long.
const HEAD_START: Duration = Duration::from_millis(750);
/// A network that drops UDP says nothing. So a WebSocket that is open is used once WebTransport has had this long.
const PATIENCE: Duration = Duration::from_secs(2);
/// The share of the session's timeout after which it gives up, so that its own causes are the ones reported.
const SHARE_OF_TIMEOUT: f32 = 0.8;

/// Starts connections. Each runs in a task of its own, and reports through its pipe.
pub(crate) trait Dial: Send + Sync {
    fn webtransport(&self, address: WebTransportAddress, pipe: TaskEnd);
    fn websocket(&self, url: Url, pipe: TaskEnd);
}

struct Attempt {
    url: Url,
    pipe: GameEnd,
    started: Duration,
    status: Status,
}

impl Attempt {
    fn has_failed(&self) -> bool {
        matches!(self.status, Status::Closed(_))
    }

    fn explain(&self, transport: &str) -> String {
        let cause = match &self.status {
            Status::Connecting => "no answer",
            Status::Open => "no datagram came back",
            Status::Closed(cause) => cause,
        };
        format!("{transport} to {}: {cause}", self.url)
    }
}

pub(crate) struct Chosen {
    pub transport: &'static str,
    pub pipe: GameEnd,
}

pub(crate) struct Selection {
    dialer: Arc<dyn Dial>,
    /// What has not been dialled yet.
    address: WebAddress,
    uses_webtransport: bool,
    webtransport: Option<Attempt>,
    websocket: Option<Attempt>,
    elapsed: Duration,
    deadline: Duration,
}

impl Selection {
    pub fn new(
        dialer: Arc<dyn Dial>,
        address: WebAddress,
        uses_webtransport: bool,
        timeout: Duration,
    ) -> Self {
        let mut selection = Self {
            dialer,
            address,
            uses_webtransport,
            webtransport: None,
            websocket: None,
            elapsed: Duration::ZERO,
            deadline: timeout.min(Duration::from_hours(1)).mul_f32(SHARE_OF_TIMEOUT),
        };
        selection.dial_what_is_due();
        selection
    }

    /// Goes on after a frame of length `step`. An error has the cause of each failure.
    pub fn poll(&mut self, step: Duration) -> Option<Result<Chosen, String>> {
        self.elapsed += step;
        if self.has_echo() {
            return self
                .webtransport
                .take()
                .map(|attempt| Ok(Chosen { transport: WEBTRANSPORT, pipe: attempt.pipe }));
        }
        self.read_greeting();
        self.dial_what_is_due();

        let is_overdue = self.elapsed >= self.deadline;
        let is_pending = |attempt: &&Attempt| !attempt.has_failed() && !is_overdue;
        let pending = self.webtransport.as_ref().filter(is_pending);
        let is_awaited = pending.is_some_and(|attempt| self.elapsed < attempt.started + PATIENCE);
        if let Some(attempt) =
            self.websocket.take_if(|attempt| attempt.status == Status::Open && !is_awaited)
        {
            if let Some(failed) = &self.webtransport {
                info!("using WebSocket, after {}", failed.explain(WEBTRANSPORT));
            }
            return Some(Ok(Chosen { transport: WEBSOCKET, pipe: attempt.pipe }));
        }
        if pending.is_some() || self.websocket.as_ref().filter(is_pending).is_some() {
            return None;
        }
        let attempts = [(WEBTRANSPORT, &self.webtransport), (WEBSOCKET, &self.websocket)];
        let causes =
            attempts.iter().filter_map(|(name, attempt)| Some(attempt.as_ref()?.explain(name)));
        Some(Err(Vec::from_iter(causes).join(". ")))
    }

    /// Probes an open WebTransport connection. Returns whether a probe has come back.
    fn has_echo(&mut self) -> bool {
        let Some(attempt) = &mut self.webtransport else { return false };
        let reading = attempt.pipe.read();
        attempt.status = reading.status;
        if attempt.status != Status::Open {
            return false;
        }
        if reading.packets.is_empty()
            && let Some(writer) = attempt.pipe.send(PROBE, Instant::now())
        {
            writer.wake();
        }
        !reading.packets.is_empty()
    }

    /// Learns where WebTransport is from the server, if the address has not said.
    fn read_greeting(&mut self) {
        let Some(attempt) = &mut self.websocket else { return };
        attempt.status = attempt.pipe.read().status;
        if self.uses_webtransport
            && self.webtransport.is_none()
            && let Some(greeting) = attempt.pipe.greeting()
            && let Ok(Some(WebAddress { webtransport: Some(mut address), .. })) =
                WebAddress::parse(&greeting)
        {
            address.url = address.url.with_host_if_unspecified(attempt.url.host());
            self.address.webtransport = Some(address);
        }
    }

    fn dial_what_is_due(&mut self) {
        if let Some(mut address) = self.address.webtransport.take() {
            address.url = address.url.with_host_if_unspecified("127.0.0.1");
            let (attempt, pipe) = self.begin(&address.url);
            self.webtransport = Some(attempt);
            self.dialer.webtransport(address, pipe);
        }
        let is_due = self.elapsed >= HEAD_START.min(self.deadline / 2)
            || self.webtransport.as_ref().is_none_or(Attempt::has_failed);
        if let Some(url) = self.address.websocket.take_if(|_| is_due) {
            let url = url.with_host_if_unspecified("127.0.0.1");
            let (attempt, pipe) = self.begin(&url);
            self.websocket = Some(attempt);
            self.dialer.websocket(url, pipe);
        }
    }

    fn begin(&self, url: &Url) -> (Attempt, TaskEnd) {
        let (pipe, task) = Pipe::ends(None);
        (
            Attempt { url: url.clone(), pipe, started: self.elapsed, status: Status::Connecting },
            task,
        )
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    const FRAME: Duration = Duration::from_millis(50);
    const BOTH: &str = "https://example.com:4433/ wss://example.com/";

    #[derive(Clone, Copy)]
    enum Network {
        Works,
        Refuses,
        IsSilent,
        /// It connects, and carries no datagrams.
        IsMute,
    }

    struct FakeDialer {
        networks: [Network; 2],
        dialled: Mutex<Vec<(String, TaskEnd)>>,
    }

    impl FakeDialer {
        fn answer(&self, network: Network, url: &Url, pipe: TaskEnd, work: impl FnOnce(&Pipe)) {
            match network {
                Network::Works => work(&pipe),
                Network::Refuses => pipe.close("refused"),
                Network::IsSilent => {}
                Network::IsMute => pipe.open(1_024),
            }
            self.dialled.lock().unwrap().push((url.to_string(), pipe));
        }
    }

    impl Dial for FakeDialer {
        fn webtransport(&self, address: WebTransportAddress, pipe: TaskEnd) {
            self.answer(self.networks[0], &address.url, pipe, |pipe| {
                pipe.open(1_024);
                pipe.deliver(PROBE);
            });
        }

        fn websocket(&self, url: Url, pipe: TaskEnd) {
            self.answer(self.networks[1], &url, pipe, |pipe| {
                pipe.greet("https://0.0.0.0:7/ ws://0.0.0.0:8/")
            });
        }
    }

    /// Returns the result, the time that it took, and what was dialled.
    fn select(
        address: &str,
        networks: [Network; 2],
    ) -> (Result<&'static str, String>, Duration, Vec<String>) {
        let dialer = Arc::new(FakeDialer { networks, dialled: default() });
        let address = WebAddress::parse(address).unwrap().unwrap();
        let mut selection = Selection::new(dialer.clone(), address, true, Duration::from_secs(10));
        let result = (0..1_000).find_map(|_| selection.poll(FRAME)).expect("it never hangs");
        let dialled = dialer.dialled.lock().unwrap().iter().map(|(url, _)| url.clone()).collect();
        (result.map(|chosen| chosen.transport), selection.elapsed, dialled)
    }

    #[test]
    fn websocket_is_not_dialled_where_webtransport_works() {
        let (result, _, dialled) = select(BOTH, [Network::Works; 2]);
        assert_eq!((result, dialled.len()), (Ok(WEBTRANSPORT), 1));
    }

    #[test]
    fn a_websocket_address_leads_to_webtransport_on_the_same_host() {
        let (result, _, dialled) = select("ws://example.com:8", [Network::Works; 2]);
        assert_eq!((result, dialled[1].as_str()), (Ok(WEBTRANSPORT), "https://example.com:7/"));
    }

    #[test]
    fn every_failure_of_webtransport_ends_in_websocket() {
        for (network, time) in [
            (Network::Refuses, 2 * FRAME),
            (Network::IsSilent, PATIENCE),
            (Network::IsMute, PATIENCE),
        ] {
            let (result, elapsed, _) = select(BOTH, [network, Network::Works]);
            assert_eq!((result, elapsed), (Ok(WEBSOCKET), time));
        }
    }

    #[test]
    fn if_nothing_works_each_cause_is_given_before_the_timeout() {
        let (result, elapsed, _) = select(BOTH, [Network::IsSilent, Network::Refuses]);
        let causes = "WebTransport to https://example.com:4433/: no answer. WebSocket to wss://example.com/: refused";
        assert_eq!(result, Err(causes.into()));
        assert!(elapsed < Duration::from_secs(9));
    }
}
