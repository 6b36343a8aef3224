//! aeronet's side of the links: the systems that move packets in and out of its sessions.

use std::time::Duration;

use aeronet_io::{
    Session, SessionEndpoint,
    connection::{Disconnect, DisconnectReason, Disconnected},
};
use bevy::prelude::*;

use crate::link::{Link, NewLinks, Shared};

/// How long a session stays after Ambit is done with it, so that its end does not overtake its last packets.
const CLOSE_DELAY: Duration = Duration::from_millis(500);

/// On an aeronet server: Ambit takes each of its sessions as a connection. It may also be on one session.
///
/// A session that opens while the app is not listening is disconnected.
#[derive(Component, Clone, Copy, Debug, Default, Reflect)]
#[reflect(Component, Default)]
pub struct AcceptSessions;

/// Triggered when Ambit dials an address with the plugin's scheme. Connect an aeronet session on the entity.
#[derive(EntityEvent, Clone, Debug)]
#[non_exhaustive]
pub struct Dial {
    /// A new entity. Ambit disconnects its session when it is done with it.
    pub entity: Entity,
    /// What follows `://` in the address.
    pub target: String,
}

#[derive(Resource)]
pub(crate) struct Links(pub Shared<NewLinks>);

/// On a session that Ambit uses.
#[derive(Component)]
pub(crate) struct Linked {
    link: Link,
    since_release: Duration,
}

impl Linked {
    fn new(link: Link) -> Self {
        Self { link, since_release: Duration::ZERO }
    }
}

impl Drop for Linked {
    fn drop(&mut self) {
        self.link.lock().closed.get_or_insert_with(|| "its aeronet session was despawned".into());
    }
}

pub(crate) fn dial(links: Res<Links>, mut commands: Commands) {
    for (target, link) in links.0.lock().dialled.drain(..) {
        commands
            .spawn((SessionEndpoint, Linked::new(link)))
            .trigger(|entity| Dial { entity, target });
    }
}

pub(crate) fn accept(
    sessions: Query<(Entity, Option<&ChildOf>), (With<Session>, Without<Linked>)>,
    accepting: Query<(), With<AcceptSessions>>,
    links: Res<Links>,
    mut commands: Commands,
) {
    for (session, parent) in &sessions {
        if !accepting.contains(session)
            && !parent.is_some_and(|parent| accepting.contains(parent.parent()))
        {
            continue;
        }
        let mut new_links = links.0.lock();
        if new_links.is_listening {
            let link = Link::default();
            new_links.accepted.push((session.to_bits(), link.clone()));
            commands.entity(session).try_insert(Linked::new(link));
        } else {
            commands.trigger(Disconnect::new(session, "the game is not listening"));
        }
    }
}

fn take_packets(session: &mut Session, link: &Link) {
    let mut link = link.lock();
    link.mtu = Some(session.mtu());
    let packets = session.recv.drain(..).map(|packet| packet.payload);
    if !link.is_released {
        link.incoming.extend(packets);
    }
}

pub(crate) fn receive(mut sessions: Query<(&mut Session, &Linked)>) {
    for (mut session, linked) in &mut sessions {
        take_packets(&mut session, &linked.link);
    }
}

pub(crate) fn send(
    mut sessions: Query<(Entity, Option<&mut Session>, &mut Linked)>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    for (entity, session, linked) in &mut sessions {
        let Linked { link, since_release } = linked.into_inner();
        let mut link = link.lock();
        if let Some(mut session) = session {
            session.send.append(&mut link.outgoing);
        }
        if link.is_released {
            if *since_release >= CLOSE_DELAY {
                commands.trigger(Disconnect::new(entity, "the game's session has ended"));
            }
            *since_release += time.delta();
        }
    }
}

pub(crate) fn note_disconnection(
    ended: On<Disconnected>,
    mut sessions: Query<(Option<&mut Session>, &Linked)>,
) {
    let Ok((session, linked)) = sessions.get_mut(ended.entity) else { return };
    if let Some(mut session) = session {
        take_packets(&mut session, &linked.link);
    }
    linked.link.lock().closed = Some(match &ended.reason {
        DisconnectReason::ByUser(reason) => format!("this app closed the session: {reason}"),
        DisconnectReason::ByPeer(reason) => format!("the other side closed the session: {reason}"),
        DisconnectReason::ByError(error) => format!("the session failed: {error:#}"),
    });
}
