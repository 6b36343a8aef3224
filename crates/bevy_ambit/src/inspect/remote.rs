//! Carries a server's reports to the clients that the game allows, and their edits back.
//!
//! A client asks for one report at a time, so reports never pile up on a slow link.

use std::{sync::Arc, time::Duration};

use ambit_core::codec;
use bevy::{ecs::entity::EntityHashMap, prelude::*};
use serde::{Deserialize, Serialize};

use super::{
    gathering::ViewSource,
    view::{Edits, ServerView},
};
use crate::{AmbitAppExt, AmbitStats, FromClient, FromServer, NetMessage, Post, Role, To, serving};

/// A client asks for a report this long after the last has come. A server makes it none twice as often.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// After a refusal, or with no answer, it asks again this much later.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);
/// These keep a report well within the largest message.
const MOST_UNSEEN: usize = 300;
const MOST_REPLICAS: usize = 2_000;
const MOST_CLIENTS: usize = 20_000;

/// What a remote client may do with the overlay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Access {
    /// Nothing.
    #[default]
    None,
    /// It sees the server's statistics, and each player's zones and replicas. That includes the positions of
    /// entities which are hidden from it in the game.
    Read,
    /// It may also change zones, budgets and the scheduler.
    Tune,
}

/// Lets the overlay of a remote client show the server's side, if the game allows that client.
///
/// It registers messages, so add it on both sides at the same place among your own. Only the server asks the rule.
///
/// ```
/// use bevy::prelude::*;
/// use bevy_ambit::{
///     inspect::{Access, RemoteInspectionPlugin},
///     prelude::*,
/// };
///
/// let inspection = RemoteInspectionPlugin::new(|world, client| match world.get(client) {
///     Some(PlayerId(1)) => Access::Tune,
///     _ => Access::None,
/// });
/// App::new().add_plugins((MinimalPlugins, AmbitPlugins, inspection));
/// ```
pub struct RemoteInspectionPlugin(Rule);

#[derive(Resource, Clone)]
struct Rule(Arc<dyn Fn(&World, Entity) -> Access + Send + Sync>);

impl RemoteInspectionPlugin {
    /// `rule` is given the server's world and a [`Client`](crate::Client). It is asked at each request, so a change
    /// of its mind takes effect at once.
    pub fn new(rule: impl Fn(&World, Entity) -> Access + Send + Sync + 'static) -> Self {
        Self(Rule(Arc::new(rule)))
    }
}

/// It allows nobody.
impl Default for RemoteInspectionPlugin {
    fn default() -> Self {
        Self::new(|_, _| Access::None)
    }
}

impl Plugin for RemoteInspectionPlugin {
    fn build(&self, app: &mut App) {
        app.insert_resource(self.0.clone())
            .init_resource::<RemoteServer>()
            .add_client_message::<InspectionRequest>()
            .add_server_message::<InspectionAnswer>()
            .add_systems(Update, (answer.run_if(serving), take_answers, ask).chain());
    }
}

/// The contents are bytes, so that those of a client which is not allowed are never decoded.
#[derive(Serialize, Deserialize)]
enum InspectionRequest {
    /// On the client that is named by these bits, or else on the sender.
    Report(Option<u64>),
    Edit(Vec<u8>),
}

impl NetMessage for InspectionRequest {}

#[derive(Serialize, Deserialize)]
struct InspectionAnswer {
    access: Access,
    /// A [`Report`], or nothing with no access.
    report: Vec<u8>,
}

impl NetMessage for InspectionAnswer {}

/// What an allowed client is sent.
#[derive(Serialize, Deserialize)]
pub struct Report {
    /// On the client that was asked about.
    pub view: ServerView,
    /// The server's.
    pub stats: AmbitStats,
    /// What the [`ClusterReporter`] has made.
    pub cluster: Option<Vec<u8>>,
}

/// Encodes the state of the server's cluster, if it is in one.
#[derive(Resource)]
pub struct ClusterReporter(pub fn(&World) -> Option<Vec<u8>>);

/// A client's end. Each of its first three fields is taken by the side that reads it.
#[derive(Resource, Default)]
pub struct RemoteServer {
    /// Whether the overlay has been shown since the last request.
    pub is_wanted: bool,
    /// Those that have yet to be sent.
    pub edits: Edits,
    /// The latest, if it has not been read.
    pub report: Option<Report>,
    /// The server's entity for the client to report on, if that is not this one.
    pub subject: Option<Entity>,
    /// As of the last answer.
    pub access: Access,
    /// In real time.
    next_request: Duration,
}

fn answer(
    mut requests: MessageReader<FromClient<InspectionRequest>>,
    source: ViewSource,
    world: &World,
    mut answered_at: Local<EntityHashMap<Duration>>,
    mut post: Post,
    mut commands: Commands,
) {
    let now = world.resource::<Time<Real>>().elapsed();
    answered_at.retain(|_, at| now - *at < REPORT_INTERVAL / 2);
    for &FromClient { client, ref message } in requests.read() {
        if !source.is_client(client) {
            continue;
        }
        let access = world.resource::<Rule>().0(world, client);
        match *message {
            InspectionRequest::Edit(ref bytes) => {
                if access >= Access::Tune
                    && let Ok(edits) = codec::decode::<Edits>(bytes)
                {
                    debug!(%client, "a remote overlay has made an edit");
                    commands.queue(edits);
                }
            }
            InspectionRequest::Report(_) if answered_at.contains_key(&client) => {}
            InspectionRequest::Report(subject) => {
                answered_at.insert(client, now);
                let subject = subject
                    .and_then(Entity::try_from_bits)
                    .filter(|chosen| source.is_client(*chosen));
                let report = match access {
                    Access::None => Vec::new(),
                    _ => make_report(&source, world, subject.unwrap_or(client)),
                };
                post.to_clients(To::Client(client), InspectionAnswer { access, report });
            }
        }
    }
}

fn make_report(source: &ViewSource, world: &World, subject: Entity) -> Vec<u8> {
    let mut view = source.view(Some(subject), MOST_UNSEEN);
    view.clients.truncate(MOST_CLIENTS);
    view.rewound.truncate(MOST_REPLICAS);
    if view.replicas.len() > MOST_REPLICAS {
        let mut by_zone = Vec::from_iter(view.replicas.drain());
        by_zone.sort_unstable_by_key(|(id, (status, _))| (status.zone, *id));
        view.replicas.extend(by_zone.into_iter().take(MOST_REPLICAS));
    }
    let report = Report {
        view,
        stats: world.resource::<AmbitStats>().clone(),
        cluster: world.get_resource::<ClusterReporter>().and_then(|reporter| reporter.0(world)),
    };
    codec::encode(&report).expect("a report holds only what the codec supports")
}

fn take_answers(
    mut answers: MessageReader<FromServer<InspectionAnswer>>,
    mut server: ResMut<RemoteServer>,
    time: Res<Time<Real>>,
) {
    for answer in answers.read() {
        server.access = answer.access;
        server.report = codec::decode(&answer.report).ok();
        let wait = if answer.access == Access::None { RETRY_INTERVAL } else { REPORT_INTERVAL };
        server.next_request = time.elapsed() + wait;
    }
}

fn ask(
    mut server: ResMut<RemoteServer>,
    (role, time, stats): (Res<Role>, Res<Time<Real>>, Res<AmbitStats>),
    mut server_changes: Local<u64>,
    mut post: Post,
) {
    if *role != Role::Client {
        *server = RemoteServer::default();
        return;
    }
    // The last request may have gone to the former server, whose entities mean nothing to this one.
    if std::mem::replace(&mut *server_changes, stats.server_changes) != stats.server_changes {
        *server = RemoteServer { access: server.access, ..default() };
    }
    let edits = std::mem::take(&mut server.edits);
    if !edits.is_empty() {
        let bytes = codec::encode(&edits).expect("edits hold only what the codec supports");
        post.to_server(InspectionRequest::Edit(bytes));
    }
    if time.elapsed() >= server.next_request && std::mem::take(&mut server.is_wanted) {
        server.next_request = time.elapsed() + RETRY_INTERVAL;
        post.to_server(InspectionRequest::Report(server.subject.map(Entity::to_bits)));
    }
}
