//! Actions: the game's rules, evaluated on the server and predicted on the client.

mod commit;
mod evaluate;
mod footprint;
mod predict;
mod submit;
mod txn;

use std::time::Duration;

use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) use self::{
    commit::answer,
    evaluate::ActionType,
    predict::{reconcile_optimistic_queue, send, wind_up},
    submit::Pending,
};
pub use self::{
    footprint::{Area, Footprint},
    submit::Actions,
    txn::Txn,
};
use crate::Rejection;

/// Something that a player does, with its rules. Register it with
/// [`add_action`](crate::AmbitAppExt::add_action) and submit it with [`Actions`].
///
/// The client applies it at once, as a prediction. The server applies it again, and its result
/// stands. Any client can send any value of the type, so `apply` must check what it is given.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
/// # #[derive(Component, Clone, Serialize, Deserialize)]
/// # struct Coins(u32);
/// #[derive(Serialize, Deserialize)]
/// struct Give {
///     to: Entity,
///     amount: u32,
/// }
///
/// impl Action for Give {
///     fn footprint(&self, footprint: &mut Footprint) {
///         footprint.write::<Coins>(footprint.actor()).write::<Coins>(self.to);
///     }
///
///     fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
///         let purse = txn.get_mut::<Coins>(txn.actor())?;
///         purse.0 = purse.0.checked_sub(self.amount).ok_or(Rejection::because("too poor"))?;
///         txn.get_mut::<Coins>(self.to)?.0 += self.amount;
///         Ok(())
///     }
///
///     fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
///         self.to = mapper.get_mapped(self.to);
///     }
/// }
/// ```
pub trait Action: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Declares all that [`apply`](Self::apply) may read and write.
    fn footprint(&self, footprint: &mut Footprint);

    /// The rules. They must give the same result from the same state on every machine: no clock but
    /// [`Txn::time`], no random numbers, and `libm` for functions such as the sine. If they return
    /// an error, nothing that they wrote takes effect.
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection>;

    /// Passes each `Entity` that the action holds through `mapper`, since the server's entities
    /// are not the client's.
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        let _ = mapper;
    }
}

/// Tells one submitted action from the others in this app. Later actions have larger ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ActionId(u64);

/// What became of an action.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It did what the player was shown.
    Confirmed,
    /// It took effect, but differently. The player now sees the server's result.
    Corrected,
    /// It had no effect, and any prediction has been undone.
    Rejected(Rejection),
}

/// Triggered once for each submitted action, in the app that submitted it.
#[derive(Event, Debug)]
#[non_exhaustive]
pub struct ActionResolved<A: Action> {
    /// What [`Actions::submit`] returned.
    pub id: ActionId,
    /// The entity that acted.
    pub actor: Entity,
    /// The action as it was submitted.
    pub action: A,
    /// What became of it.
    pub outcome: Outcome,
    /// The real time since the frame that submitted it.
    pub response_time: Duration,
}

pub(crate) struct ActionPlugin;

impl Plugin for ActionPlugin {
    fn build(&self, app: &mut App) {
        app.init_resource::<submit::ActionIds>();
    }
}
