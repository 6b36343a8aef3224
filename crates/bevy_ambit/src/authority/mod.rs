//! Client authority: a client writes components of an entity, and the server checks them.

pub(crate) mod client;
pub(crate) mod grant;
pub(crate) mod server;

use bevy::prelude::*;

use self::grant::{Grant, Grants};

pub(crate) struct AuthorityPlugin;

impl Plugin for AuthorityPlugin {
    fn build(&self, app: &mut App) {
        app.register_type::<Grant>()
            .register_type::<Grants>()
            .add_plugins((server::plugin, client::plugin));
    }
}
