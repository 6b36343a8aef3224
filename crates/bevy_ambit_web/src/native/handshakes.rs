//! Limits the connections that have not finished their TLS and HTTP handshakes.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::sync::oneshot;

const TIMEOUT: Duration = Duration::from_secs(8);
/// Past this many, the host that has the most loses its oldest. So one host cannot keep others out, and many
/// players behind one proxy or router are not limited while there is room.
const MAX_HANDSHAKES: usize = 1_024;

#[derive(Default)]
struct Table {
    /// By host, and then by age. Dropping a sender ends its handshake.
    by_host: HashMap<IpAddr, BTreeMap<u64, oneshot::Sender<()>>>,
    count: usize,
    next_number: u64,
}

impl Table {
    fn remove(&mut self, host: IpAddr, number: u64) {
        if let Some(handshakes) = self.by_host.get_mut(&host) {
            self.count -= usize::from(handshakes.remove(&number).is_some());
            if handshakes.is_empty() {
                self.by_host.remove(&host);
            }
        }
    }

    fn evict(&mut self) {
        let oldest = self
            .by_host
            .iter()
            .filter_map(|(host, all)| Some((all.len(), *all.keys().next()?, *host)));
        if let Some((_, number, host)) = oldest.max_by_key(|&(count, number, _)| (count, !number)) {
            self.remove(host, number);
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Handshakes(Arc<Mutex<Table>>);

impl Handshakes {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self) -> usize {
        self.lock().count
    }

    /// Ends one handshake, to make room.
    pub fn evict(&self) {
        self.lock().evict();
    }

    pub fn begin(&self, peer: IpAddr) -> Handshake {
        let host = match peer.to_canonical() {
            // One IPv6 host has a whole /64.
            IpAddr::V6(address) => {
                Ipv6Addr::from_bits(address.to_bits() & !u128::from(u64::MAX)).into()
            }
            address => address,
        };
        let (sender, evicted) = oneshot::channel();
        let mut table = self.lock();
        if table.count >= MAX_HANDSHAKES {
            table.evict();
        }
        let number = table.next_number;
        table.next_number += 1;
        table.count += 1;
        table.by_host.entry(host).or_default().insert(number, sender);
        Handshake { all: self.clone(), host, number, evicted }
    }
}

pub(super) struct Handshake {
    all: Handshakes,
    host: IpAddr,
    number: u64,
    evicted: oneshot::Receiver<()>,
}

impl Handshake {
    /// `None` if it fails, takes too long, or must make way for others.
    pub async fn run<T>(mut self, steps: impl Future<Output = Option<T>>) -> Option<T> {
        // A handshake's state is large, and would otherwise stay in its connection's task for good.
        let steps = Box::pin(steps);
        tokio::select! {
            result = tokio::time::timeout(TIMEOUT, steps) => result.ok().flatten(),
            _ = &mut self.evicted => None,
        }
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        self.all.lock().remove(self.host, self.number);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    fn is_evicted(handshake: &mut Handshake) -> bool {
        handshake.evicted.try_recv() == Err(TryRecvError::Closed)
    }

    #[test]
    fn a_flood_from_one_network_evicts_only_its_own_oldest() {
        let all = Handshakes::default();
        let mut player = all.begin([192, 0, 2, 1].into());
        let begin = |host| all.begin(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).into());
        let mut flood = Vec::from_iter((0..3_000).map(begin));
        assert_eq!(all.count(), MAX_HANDSHAKES);
        assert!(!is_evicted(&mut player));
        assert_eq!(
            flood.iter_mut().map(is_evicted).position(|gone| !gone),
            Some(3_001 - MAX_HANDSHAKES)
        );

        drop((player, flood));
        assert_eq!((all.count(), all.lock().by_host.len()), (0, 0));
    }
}
