//! An action's view of the world.

use std::{
    any::{TypeId, type_name},
    cell::OnceCell,
    collections::BTreeMap,
    time::Duration,
};

use ambit_core::{
    Key, Kind, NetId, Write,
    motion::{Segment, in_range},
    ordering::Keys,
    queue::Evaluation,
    rejection::Rejection,
    wire::{MAX_ENTITY_BYTES, actions::MAX_SPAWNS},
};
use bevy::prelude::*;

use super::{
    footprint::{Access, Critical},
    handles::{handle, id_behind},
    types::misuse,
};
use crate::{
    motion::{segment::Motion, time_scale::TimeScale},
    replication::values::ValueSource,
    shared::registry::{Registry, component::Boxed, kinds::EXISTS, short_name},
};

/// What [`Action::apply`](crate::Action::apply) reads and writes through. Writes are buffered, and
/// take effect together only if the action succeeds. Reads see the action's own writes.
///
/// Rules see each component as it comes off the wire, and each `Entity` as a handle that is the same
/// on every machine. So they give the same result wherever they run. To keep a master's
/// `#[serde(skip)]` fields, its server runs them again on its own value, so their result must not
/// depend on those fields.
///
/// Each method fails if the key is outside the action's [`Footprint`](crate::Footprint), or the type
/// is not registered. Pass such errors on with `?`: the action is rejected even if it ignores them.
pub struct Txn<'w> {
    pub(super) registry: &'w Registry,
    pub(super) storage: &'w dyn ValueSource,
    pub(super) action: &'static str,
    pub(super) actor: Entity,
    pub(super) time: Duration,
    pub(super) time_scale: TimeScale,
    pub(super) keys: &'w Keys,
    /// Where the submitter was shown an entity. `None` unless the server runs the rules.
    pub(super) shown: Option<&'w dyn Fn(NetId) -> Option<Transform>>,
    pub(super) nearby: Vec<Entity>,
    /// The ids of what it has spawned so far.
    pub(super) spawned: std::ops::Range<u64>,
    /// Beside `keys.reads`, each decoded when it is first read.
    pub(super) read: Vec<OnceCell<Option<Boxed>>>,
    pub(super) written: BTreeMap<Key, Option<Boxed>>,
    pub(super) misuse: OnceCell<Rejection>,
}

impl<'w> Txn<'w> {
    /// The entity that acts. The submitter controls it.
    pub fn actor(&self) -> Entity {
        self.actor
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

    /// Where the submitter was shown a [`Rewindable`](crate::ticks::Rewindable) entity when it acted, in the
    /// world's frame. `None` for any other entity, and for one that it did not see.
    ///
    /// It is for an action that is [evaluated on the server](crate::Evaluation::Server). The prediction goes by
    /// what is on the screen.
    pub fn shown_transform(&self, entity: Entity) -> Result<Option<Transform>, Rejection> {
        let shown = self.shown.ok_or_else(|| {
            self.misused("rewinds, which no client can check; give it `Evaluation::Server`".into())
        })?;
        Ok(shown(id_behind(entity)))
    }

    /// Data given to [`share`](crate::AmbitAppExt::share).
    pub fn shared<T: Send + Sync + 'static>(&self) -> Result<&'w T, Rejection> {
        self.registry.shared().ok_or_else(|| {
            self.misused(format!(
                "reads `{}`, which is not shared; pass it to `share`",
                short_name::<T>()
            ))
        })
    }

    /// Reads a component that may be absent.
    pub fn try_get<T: Component>(&self, entity: Entity) -> Result<Option<&T>, Rejection> {
        Ok(self.value(self.key::<T>(entity, Access::Read)?).and_then(|value| value.downcast_ref()))
    }

    /// Reads a component.
    pub fn get<T: Component>(&self, entity: Entity) -> Result<&T, Rejection> {
        self.try_get(entity)?.ok_or_else(missing::<T>)
    }

    /// Changes a component.
    pub fn get_mut<T: Component>(&mut self, entity: Entity) -> Result<&mut T, Rejection> {
        let key = self.key::<T>(entity, Access::Write)?;
        if !self.written.contains_key(&key) {
            self.written.insert(key, Some(self.decode(key).ok_or_else(missing::<T>)?));
        }
        let written = self.written.get_mut(&key).and_then(Option::as_mut);
        written.and_then(|value| value.downcast_mut()).ok_or_else(missing::<T>)
    }

    /// Inserts or replaces a component.
    pub fn set<T: Component>(&mut self, entity: Entity, value: T) -> Result<(), Rejection> {
        self.written.insert(self.key::<T>(entity, Access::Write)?, Some(Box::new(value)));
        Ok(())
    }

    /// Removes a component, if it is there.
    pub fn remove<T: Component>(&mut self, entity: Entity) -> Result<(), Rejection> {
        self.written.insert(self.key::<T>(entity, Access::Write)?, None);
        Ok(())
    }

    /// Spawns a replicated entity with no position, in the actor's layer. The action may write any
    /// of its components. A predicted spawn is the same `Entity` as the replica that it becomes.
    pub fn spawn(&mut self) -> Result<Entity, Rejection> {
        if self.spawned.end - self.spawned.start == MAX_SPAWNS {
            return Err(self.misused(format!("spawns over {MAX_SPAWNS} entities; split it up")));
        }
        let id = NetId(self.spawned.end);
        self.spawned.end += 1;
        self.written.insert((id, EXISTS), Some(Box::new(())));
        Ok(handle(id))
    }

    /// Like [`spawn`](Self::spawn), at rest at `position`.
    pub fn spawn_at(&mut self, position: Vec3) -> Result<Entity, Rejection> {
        let motion = Motion(Segment::default()).through(position, Vec3::ZERO, self.time)?;
        let entity = self.spawn()?;
        self.set(entity, motion).map(|()| entity)
    }

    /// Despawns an entity, with its children. While that is only predicted, its replica is `Disabled`.
    pub fn despawn(&mut self, entity: Entity) -> Result<(), Rejection> {
        let id = id_behind(entity);
        if !self.spawned.contains(&id.0) && !self.keys.may_write(&(id, EXISTS)) {
            return Err(self.misused(
                "despawns an entity outside its footprint; add `despawn` for it in `footprint`"
                    .into(),
            ));
        }
        // What the action wrote to an older entity are its final values.
        if self.spawned.contains(&id.0) {
            self.written.retain(|key, _| key.0 != id);
        }
        self.written.insert((id, EXISTS), None);
        Ok(())
    }

    /// Where `entity` was at the action's [time](Self::time). Reads its [`Motion`].
    pub fn position(&self, entity: Entity) -> Result<Vec3, Rejection> {
        Ok(self.get::<Motion>(entity)?.position_at(self.time))
    }

    /// From where it was at the action's time, `entity` moves at `velocity` for `duration`, and
    /// then rests. `Duration::MAX` never ends, and a zero velocity stops it. Writes its [`Motion`].
    ///
    /// Both are in game time, which follows the pause and the speed of the server's `Time<Virtual>`.
    pub fn glide(
        &mut self,
        entity: Entity,
        velocity: Vec3,
        duration: Duration,
    ) -> Result<(), Rejection> {
        if !in_range(velocity) {
            return Err(Rejection::NotFinite);
        }
        let Motion(last) = self.get(entity)?;
        let segment = self.time_scale.glide(last, velocity, self.time, duration);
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

    fn decode(&self, key: Key) -> Option<Boxed> {
        let (component, bytes) = (self.registry.component(key.1), self.storage.get(key));
        if self.storage.is_unencodable(key) {
            let name = ShortName(component.name);
            self.misused(format!("reads a `{name}` that cannot be encoded; replace that value"));
        }
        component.read(&bytes?, handle).ok()
    }

    fn value(&self, key: Key) -> Option<&Boxed> {
        if let Some(written) = self.written.get(&key) {
            return written.as_ref();
        }
        self.read[self.keys.reads.binary_search(&key).ok()?]
            .get_or_init(|| self.decode(key))
            .as_ref()
    }

    fn key<T: Component>(&self, entity: Entity, access: Access) -> Result<Key, Rejection> {
        let (id, name) = (id_behind(entity), short_name::<T>());
        let key = (id, self.kind::<T>()?);
        let declared = if access == Access::Read { &self.keys.reads } else { &self.keys.writes };
        if id == NetId::NONE || matches!(self.written.get(&(id, EXISTS)), Some(None)) {
            return Err(Rejection::MissingEntity);
        }
        if declared.binary_search(&key).is_err() && !self.spawned.contains(&id.0) {
            let verb = if access == Access::Read { "read" } else { "write" };
            let whose = if entity == self.actor { "its actor" } else { "another entity" };
            return Err(self.misused(format!(
                "{verb}s the `{name}` of {whose}, which is outside its footprint; \
                 add `{verb}::<{name}>` for that entity in `footprint`"
            )));
        }
        Ok(key)
    }

    fn kind<T: Component>(&self) -> Result<Kind, Rejection> {
        self.registry.kind_of::<T>().ok_or_else(|| {
            let name = short_name::<T>();
            let call = if [TypeId::of::<Motion>(), TypeId::of::<Transform>()].contains(&TypeId::of::<T>()) {
                "`replicate_motion::<Transform>()` and use `Motion`".into()
            } else if type_name::<T>().starts_with(concat!(env!("CARGO_CRATE_NAME"), "::")) {
                "`replicate` for a component of the game's own with that data, since this is Ambit's".into()
            } else {
                format!("`replicate::<{name}>()`")
            };
            self.misused(format!("uses `{name}`, which is not replicated; call {call}"))
        })
    }

    fn misused(&self, what: String) -> Rejection {
        self.misuse.get_or_init(|| misuse(self.action, &what)).clone()
    }

    /// Compares a critical component with what the player saw of it.
    pub(super) fn check(&self, critical: &Critical, seen: Option<&[u8]>) -> Result<(), Rejection> {
        let Some(kind) = self.registry.kind_by_id(critical.component) else {
            return Err(self.misused(
                "has a critical component that is not replicated; call `replicate` for it".into(),
            ));
        };
        let component = self.registry.component(kind);
        let seen = seen.and_then(|bytes| component.read(bytes, handle).ok());
        match seen.zip(self.value((id_behind(critical.entity), kind))) {
            Some((seen, current)) if (critical.accepts)(&*seen, &**current) => Ok(()),
            _ => Err(Rejection::Changed(ShortName(component.name).to_string())),
        }
    }

    /// The action's writes, sorted by key, if `result` and its use of the footprint allow them.
    pub(super) fn finish(mut self, result: Result<(), Rejection>) -> Evaluation {
        self.misuse.take().map_or(result, Err)?;
        let mut writes = Vec::with_capacity(self.written.len());
        // What was spawned and despawned again never existed.
        let never_was =
            |key: &Key, value: &Option<Boxed>| value.is_none() && self.spawned.contains(&key.0.0);
        for (&key, value) in self.written.iter().filter(|(key, value)| !never_was(key, value)) {
            let value = match value {
                Some(_) if key.1 == EXISTS => Some(Vec::new()),
                Some(value) => {
                    let encoded = self.registry.component(key.1).bytes(&**value, &id_behind);
                    Some(encoded.map_err(|error| misuse(self.action, &format!("fails: {error}")))?)
                }
                None => None,
            };
            writes.push(Write { key, value });
        }
        if writes.iter().map(Write::size).sum::<usize>() > MAX_ENTITY_BYTES {
            return Err(misuse(self.action, "writes over 1 MiB at once; split it up"));
        }
        Ok(writes)
    }
}

fn missing<T>() -> Rejection {
    Rejection::MissingComponent(short_name::<T>().to_string())
}
