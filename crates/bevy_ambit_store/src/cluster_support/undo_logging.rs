//! Starts and drops the [undo records](crate::undo) of this server's masters, as cross-server actions
//! are prepared and decided.

use bevy::prelude::*;
use bevy_ambit::sharding::{ParticipantPreparing, TransactionEnded};

use super::{prepared::PreparedWrite, shard::ShardStore};
use crate::undo;

pub(crate) fn log_undo_records(app: &mut App) {
    app.add_observer(capture_before_write).add_observer(drop_records);
}

fn capture_before_write(preparing: On<ParticipantPreparing>, mut commands: Commands) {
    let action = preparing.action;
    let entity = preparing.entity;
    let components = preparing.components.clone();
    commands.queue(move |world: &mut World| {
        let write = PreparedWrite::capture(world, action, entity, &components);
        world.resource_mut::<ShardStore>().prepared.push(write);
    });
}

fn drop_records(ended: On<TransactionEnded>, mut shard: If<ResMut<ShardStore>>) {
    shard.prepared.forget_action(ended.action);
    for id in &ended.written {
        shard.rows.insert((id.to_bits(), undo::row_name(ended.action)), None);
    }
}
