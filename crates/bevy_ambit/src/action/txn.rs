//! An action's view of the world.

use std::{
    any::{Any, TypeId},
    cell::OnceCell,
    collections::BTreeMap,
    time::Duration,
};

use ambit_core::{Kind, motion::in_range};
use bevy::prelude::*;

use super::footprint::{Access, Footprint};
use crate::{
    Motion, Rejection, Shared,
    registry::{Boxed, Registry, short_name},
};

/// What [`Action::apply`](crate::Action::apply) reads and writes through. Writes are buffered, and
/// take effect together only if the action succeeds. Reads see the action's own writes.
///
/// Each method fails if the key is outside the action's [`Footprint`], or the type is not
/// registered. Pass such errors on with `?`: the action is rejected even if it ignores them.
pub struct Txn<'w> {
    pub(super) world: &'w World,
    pub(super) action: &'static str,
    pub(super) time: Duration,
    pub(super) footprint: Footprint,
    pub(super) nearby: Vec<Entity>,
    pub(super) writes: BTreeMap<(Entity, Kind), Option<Boxed>>,
    /// The true motion of entities whose `Motion` has yet to catch up with a system's write.
    pub(super) moved: Vec<(Entity, Motion)>,
    pub(super) misuse: OnceCell<Rejection>,
}

impl<'w> Txn<'w> {
    /// The entity that acts. The submitter controls it.
    pub fn actor(&self) -> Entity {
        self.footprint.actor()
    }

    /// The [world time](crate::WorldClock) at which the player acted. The server uses the client's
    /// figure, if it is within [`max_action_age`](crate::AmbitSettings::max_action_age).
    pub fn time(&self) -> Duration {
        self.time
    }

    /// The entities in the footprint's [`Area`](crate::Area), in the same order on every machine.
    pub fn nearby(&self) -> &[Entity] {
        &self.nearby
    }

    /// Data given to [`share`](crate::AmbitAppExt::share).
    pub fn shared<T: Send + Sync + 'static>(&self) -> Result<&'w T, Rejection> {
        let shared = self.world.get_resource::<Shared<T>>().map(|shared| &**shared);
        shared.ok_or_else(|| {
            self.misused(format!(
                "reads `{}`, which is not shared; pass it to `share`",
                short_name::<T>()
            ))
        })
    }

    /// Reads a component that may be absent.
    pub fn try_get<T: Component>(&self, entity: Entity) -> Result<Option<&T>, Rejection> {
        Ok(match self.writes.get(&self.key::<T>(entity, Access::Read)?) {
            Some(written) => written.as_ref().and_then(|value| value.downcast_ref()),
            None => {
                let moved = self.moved.iter().find(|(moved, _)| *moved == entity);
                moved
                    .and_then(|(_, motion)| (motion as &dyn Any).downcast_ref())
                    .or_else(|| self.world.get(entity))
            }
        })
    }

    /// Reads a component.
    pub fn get<T: Component>(&self, entity: Entity) -> Result<&T, Rejection> {
        self.try_get(entity)?.ok_or_else(missing::<T>)
    }

    /// Changes a component.
    pub fn get_mut<T: Component + Clone>(&mut self, entity: Entity) -> Result<&mut T, Rejection> {
        let key = self.key::<T>(entity, Access::Write)?;
        if !self.writes.contains_key(&key) {
            self.set(entity, self.get::<T>(entity)?.clone())?;
        }
        let written = self.writes.get_mut(&key).and_then(Option::as_mut);
        written.and_then(|value| value.downcast_mut()).ok_or_else(missing::<T>)
    }

    /// Inserts or replaces a component.
    pub fn set<T: Component>(&mut self, entity: Entity, value: T) -> Result<(), Rejection> {
        self.writes.insert(self.key::<T>(entity, Access::Write)?, Some(Box::new(value)));
        Ok(())
    }

    /// Removes a component, if it is there.
    pub fn remove<T: Component>(&mut self, entity: Entity) -> Result<(), Rejection> {
        self.writes.insert(self.key::<T>(entity, Access::Write)?, None);
        Ok(())
    }

    /// Where `entity` was at the action's [time](Self::time). Reads its [`Motion`].
    pub fn position(&self, entity: Entity) -> Result<Vec3, Rejection> {
        Ok(self.get::<Motion>(entity)?.position_at(self.time))
    }

    /// From where it was at the action's time, `entity` moves at `velocity` for `duration`, and
    /// then rests. `Duration::MAX` never ends, and a zero velocity stops it. Writes its [`Motion`].
    pub fn glide(
        &mut self,
        entity: Entity,
        velocity: Vec3,
        duration: Duration,
    ) -> Result<(), Rejection> {
        if !in_range(velocity) {
            return Err(Rejection::NotFinite);
        }
        let segment = self.get::<Motion>(entity)?.0.glide(velocity, self.time, duration);
        self.set(entity, Motion(segment))
    }

    /// Puts `entity` at rest at `position`, with no blending. Writes its [`Motion`].
    pub fn teleport(&mut self, entity: Entity, position: Vec3) -> Result<(), Rejection> {
        if !in_range(position) {
            return Err(Rejection::NotFinite);
        }
        let segment = self.get::<Motion>(entity)?.0.teleport(position, self.time);
        self.set(entity, Motion(segment))
    }

    fn key<T: Component>(
        &self,
        entity: Entity,
        access: Access,
    ) -> Result<(Entity, Kind), Rejection> {
        let name = short_name::<T>();
        let Some(kind) = self.world.resource::<Registry>().kind_of::<T>() else {
            let call = if [TypeId::of::<Motion>(), TypeId::of::<Transform>()]
                .contains(&TypeId::of::<T>())
            {
                "`replicate_motion::<Transform>()` and use `Motion`".into()
            } else if std::any::type_name::<T>()
                .starts_with(concat!(env!("CARGO_CRATE_NAME"), "::"))
            {
                "`replicate` for a component of the game's own with that data, since this is Ambit's".into()
            } else {
                format!("`replicate::<{name}>()`")
            };
            return Err(
                self.misused(format!("uses `{name}`, which is not replicated; call {call}"))
            );
        };
        if !self.footprint.allows(entity, TypeId::of::<T>(), access, &self.nearby) {
            let verb = if access == Access::Read { "read" } else { "write" };
            let whose = if entity == self.actor() { "its actor" } else { "another entity" };
            return Err(self.misused(format!(
                "{verb}s the `{name}` of {whose}, which is outside its footprint; \
                 add `{verb}::<{name}>` for that entity in `footprint`"
            )));
        }
        Ok((entity, kind))
    }

    fn misused(&self, what: String) -> Rejection {
        self.misuse.get_or_init(|| super::evaluate::misuse(self.action, &what)).clone()
    }
}

fn missing<T>() -> Rejection {
    Rejection::MissingComponent(short_name::<T>().to_string())
}
