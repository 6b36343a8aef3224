//! Real apps over real WebTransport and WebSocket, on loopback. Their time is virtual, and no test depends on the
//! machine's speed. `bevy_ambit_cluster` tests handoffs and failover over both.

mod certificates;
mod defences;
mod game;
mod sessions;
