//! What a game can tune.

use std::time::Duration;

use ambit_core::schedule::Scheduler;
use bevy::prelude::*;

/// Ambit's settings. Change the resource at any time, unless a field says otherwise.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*, std::time::Duration};
/// # let mut app = App::new();
/// let mut settings = AmbitSettings::default();
/// settings.round_interval = Duration::from_millis(50);
/// app.insert_resource(settings);
/// ```
#[derive(Resource, Clone, Debug, Reflect)]
#[reflect(Resource, Default)]
#[non_exhaustive]
pub struct AmbitSettings {
    /// Server: the time between rounds. The default, 100 ms, is enough for motion, which is
    /// extrapolated in between; actions never wait for a round.
    pub round_interval: Duration,
    /// Server: in a zone with no time bound, a component that has stayed unchanged for this long
    /// is sent anyway, so that the last change arrives. Default: 1 s.
    pub settle_time: Duration,
    /// Server: a replica is removed only when it is past the outermost radius by this share of
    /// it, so that one on the edge does not flicker. Default: 0.05.
    pub edge_margin: f32,
    /// Server: how long before it could reach a zone a master comes into view, if it or the pivot has
    /// a [`TopSpeed`](crate::TopSpeed). It is at least a round. The default, 500 ms, covers a round,
    /// a slow link and a resend.
    pub look_ahead: Duration,
    /// Server: the bytes a second that rounds may send to each client that has no
    /// [`Budget`](crate::Budget), headers included. Actions' results and messages are not counted,
    /// and never wait for it. The default is no limit but the link's own.
    pub client_budget: Option<u64>,
    /// Server: the same, for all clients together. Default: no limit.
    pub server_budget: Option<u64>,
    /// Server: chooses among due updates when a budget or a link cannot carry them all.
    pub scheduler: Scheduler,
    /// Server: while it is [overloaded](crate::AmbitStats::is_overloaded), the share by which it may loosen the bounds of
    /// every zone but the innermost. With 3, they may become four times as wide. The default, 0, keeps them.
    pub max_loosening: f32,
    /// Server: how far, in world units, an entity that systems move may stray from its segment
    /// before it gets a new one. The default, 0.01, is also the least: origins are rounded to
    /// 1/128 of a unit.
    pub motion_tolerance: f32,
    /// Server: with more moving masters than this, those that no client could see have their [`Motion`](crate::Motion)
    /// and [`Pose`](crate::Pose) brought up to date only in every fifth round, and are not encoded. Clients and actions see no
    /// difference. Default: 1,000, below which there is little to save.
    pub exact_movers: usize,
    /// Server: when the entities in or near each client's view add up to more than this, a round serves three fifths
    /// of the clients in the next frame, so that no frame is as long. Default: 60,000, which takes a few milliseconds.
    pub split_rounds_above: usize,
    /// Server: how far into the past a client may date an action. An older one is moved up, and
    /// its prediction corrected. The default, 1 s, allows for a slow link and a few resends.
    pub max_action_age: Duration,
    /// Server: once a frame has brought this many actions, those of [`Level::None`](crate::Level::None)
    /// are shed. Default: 1,000, which is ten a second from each of 6,000 clients.
    pub shed_above: usize,
    /// Server: how long the parties to an [exact](crate::Level::Exact) action have to confirm it.
    /// The default, 30 s, lets a person read a dialog.
    pub exchange_timeout: Duration,
    /// Server: how long to wait for a client's result before another's, or the server's own, stands
    /// in. The default, 1 s, allows for a slow link and a resend or two.
    pub completion_deadline: Duration,
    /// Server: the share of clients' results that it evaluates again, at least. Default: 0.02.
    pub audit_share: f32,
    /// Server: a [client-evaluated](crate::Evaluation::Client) action is dropped if it depends on an
    /// uninstalled one that is further away than this. The SEVE paper uses one and a half times the
    /// range of sight. The default is infinite, since it is in the game's units.
    pub max_chain_reach: f32,
    /// Server: it is also dropped if it depends on more than this many of other clients'. Default: 128.
    pub max_chain_length: usize,
    /// Server: for 2 s after a frame of over 100 ms, it evaluates at most this many client-evaluated
    /// actions a frame in their clients' place, and drops the rest. Default: 16.
    pub max_takeovers: usize,
    /// Server: the time between pushes of the actions that a client may soon depend on, as a share
    /// of its round trip (the paper's omega, 0.5). The default, `None`, pushes nothing, since pushing pays only if
    /// one evaluation takes much of a frame.
    pub push_share: Option<f32>,
    /// Server: the fastest that actors move, in units a second, for deciding what to push. Too low
    /// a value only makes closures longer. Default: 10.
    pub top_speed: f32,
    /// Server: how many remote clients may join. Read when listening starts. Default: 4,096.
    pub max_clients: usize,
    /// Server: how long a client whose link has failed stays [`Away`](crate::Away), with its
    /// entities, before it leaves. Zero makes it leave at once. The default, 20 s, is enough to
    /// change networks.
    pub reconnect_grace: Duration,
    /// Server: how many actions and messages a client may send a second, with four
    /// seconds' worth at once. The default, 1,000, is four in each frame at 240 frames a second.
    pub max_request_rate: u32,
    /// Server: how many bytes a client may send a second, with four seconds' worth at once. Each
    /// message counts for 64 more. Default: 512 KiB.
    pub max_receive_rate: u32,
    /// Client: the least time between sending the components that it has been granted. The default,
    /// 50 ms, is half a round, so each round has a fresh value.
    pub write_interval: Duration,
    /// Client: a correction to a position is halved on screen in this time. Zero shows it at once.
    /// The default, 80 ms, hides a turn that was learnt of a round late.
    pub correction_half_life: Duration,
    /// Client: how many actions may await their outcomes. The default, 256, is four seconds of an
    /// action a frame.
    pub max_pending_actions: usize,
    /// Both: how long joining may take, and how long a peer may be silent. Keep it above a few
    /// seconds, since an idle peer speaks once a second. The default, 10 s, outlasts a loading hitch.
    pub timeout: Duration,
    /// Both: how long a connection that this app ends is kept, until its last reliable messages have
    /// arrived. The session itself ends at once. The default, 5 s, allows for many resends.
    pub linger: Duration,
}

impl Default for AmbitSettings {
    fn default() -> Self {
        Self {
            round_interval: Duration::from_millis(100),
            settle_time: Duration::from_secs(1),
            edge_margin: 0.05,
            look_ahead: Duration::from_millis(500),
            client_budget: None,
            server_budget: None,
            scheduler: Scheduler::default(),
            max_loosening: 0.0,
            motion_tolerance: 0.01,
            exact_movers: 1_000,
            split_rounds_above: 60_000,
            max_action_age: Duration::from_secs(1),
            shed_above: 1_000,
            exchange_timeout: Duration::from_secs(30),
            completion_deadline: Duration::from_secs(1),
            audit_share: 0.02,
            max_chain_reach: f32::INFINITY,
            max_chain_length: 128,
            max_takeovers: 16,
            push_share: None,
            top_speed: 10.0,
            max_clients: 4_096,
            reconnect_grace: Duration::from_secs(20),
            max_request_rate: 1_000,
            max_receive_rate: 512 << 10,
            write_interval: Duration::from_millis(50),
            correction_half_life: Duration::from_millis(80),
            max_pending_actions: 256,
            timeout: Duration::from_secs(10),
            linger: Duration::from_secs(5),
        }
    }
}
