//! The trait with which a game writes an action's rules.

use ambit_core::rejection::Rejection;
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use super::{evaluation::Evaluation, footprint::Footprint, txn::Txn};
use crate::shared::level::Level;

/// Something that a player does, with its rules. Register it with
/// [`add_action`](crate::AmbitAppExt::add_action) and submit it with [`Actions`](crate::Actions).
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
    /// How its writes are delivered and isolated.
    const LEVEL: Level = Level::Low;

    /// Who runs its rules, unless [`add_action_with`](crate::AmbitAppExt::add_action_with) says otherwise.
    const EVALUATION: Evaluation = Evaluation::Server;

    /// Lets each server of a cluster commit its share of the writes by itself, if the level is none or
    /// low. That saves the round trip between the servers, and **can duplicate or lose what the action
    /// moves**: two players on either side of a border can both pick up one coin. Choose it only where
    /// the last write may simply win, as for a footprint in the snow.
    const MAY_DUPLICATE_ACROSS_SERVERS: bool = false;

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
