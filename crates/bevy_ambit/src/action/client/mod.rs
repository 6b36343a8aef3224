//! The client's side of actions.

pub(crate) mod evaluator;
pub(crate) mod notices;
pub(crate) mod predict;
pub(crate) mod provisional;
pub(crate) mod resume;
pub(crate) mod state;

use bevy::prelude::*;

use self::{
    notices::{note_batch, note_commit, note_proposal, note_proposal_end, read_notices},
    predict::{has_unread, reconcile_optimistic_queue},
    resume::{
        LostActions, leave_server, note_first_unanswered, prepare_disconnect, reject_lost_actions,
        resolve_at_session_end, resume_actions, send_held_actions,
    },
    state::ClientActions,
};
use crate::{
    connection::client::{
        handlers::{ApplyReceived, ServerMessageAppExt},
        receive::receive_from_server,
        resume::give_up_when_too_late,
        send::send_to_server,
        session::ClientSession,
    },
    message::receive::read_from_server,
    replication::{
        client::{
            hooks::ReceiveHooks,
            updates::{note_own_entities, send_ack},
        },
        components::Predicted,
    },
    shared::{hooks::HookAppExt, schedule::Phase},
};

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<ClientActions>()
        .init_resource::<LostActions>()
        .add_hook(note_commit)
        .add_hook(resume_actions)
        .add_hook(leave_server)
        .add_hook(send_held_actions)
        .add_hook(prepare_disconnect)
        .add_hook(resolve_at_session_end)
        .add_hook(reject_lost_actions)
        .handle_from_server(note_batch)
        .handle_from_server(note_proposal)
        .handle_from_server(note_proposal_end)
        .add_systems(
            ApplyReceived,
            read_notices
                .run_if(|actions: Res<ClientActions>| !actions.notices.is_empty())
                .after(read_from_server)
                .before(note_own_entities),
        )
        .add_systems(
            Phase::ClientReceive,
            reconcile_optimistic_queue
                .run_if(has_unread)
                .after(receive_from_server)
                .before(give_up_when_too_late),
        )
        .add_systems(
            Phase::ClientSend,
            note_first_unanswered
                .run_if(|session: Option<Res<ClientSession>>| {
                    session.is_some_and(|session| !session.said_hello)
                })
                .after(send_ack)
                .before(send_to_server),
        );
    ReceiveHooks::add::<Predicted, ClientActions>(app);
}
