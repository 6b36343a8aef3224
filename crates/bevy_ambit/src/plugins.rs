//! The plugin group: one plugin for each layer, lowest first.

use bevy::{app::PluginGroupBuilder, prelude::*};

use crate::{
    action::ActionPlugin, authority::AuthorityPlugin, connection::ConnectionPlugin,
    interpolation::InterpolationPlugin, io::IoPlugin, message::MessagePlugin, motion::MotionPlugin,
    prediction::PredictionPlugin, replication::ReplicationPlugin, shared::SharedPlugin,
};

/// Everything that Ambit needs, the same in a client, a server, a host and an offline game.
///
/// Add it after `DefaultPlugins` or `MinimalPlugins`, register types with
/// [`AmbitAppExt`](crate::AmbitAppExt), and start a session with
/// [`AmbitCommands`](crate::AmbitCommands).
pub struct AmbitPlugins;

impl PluginGroup for AmbitPlugins {
    fn build(self) -> PluginGroupBuilder {
        let group = PluginGroupBuilder::start::<Self>()
            .add(SharedPlugin)
            .add(IoPlugin)
            .add(ConnectionPlugin)
            .add(ReplicationPlugin)
            .add(MotionPlugin)
            .add(InterpolationPlugin)
            .add(MessagePlugin)
            .add(AuthorityPlugin)
            .add(ActionPlugin)
            .add(PredictionPlugin);
        #[cfg(feature = "durability")]
        let group = group.add(crate::durability::DurabilityPlugin);
        #[cfg(feature = "sharding")]
        let group = group.add(crate::sharding::ShardingPlugin);
        group
    }
}
