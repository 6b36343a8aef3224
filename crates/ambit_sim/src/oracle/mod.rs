//! Compares the worlds with the ledger. It reads the game's components, and never Ambit's records.

mod goods;
mod messages;
mod replicas;
mod values;

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::Owned;

use crate::{
    Failure,
    game::components::{Lock, Stocked, Tag, is_master, tagged},
    ledger::Ledger,
};

/// A world, and what to call it in a failure.
pub struct View<'a> {
    pub number: u8,
    pub world: &'a World,
}

struct Master<'a> {
    server: u8,
    world: &'a World,
    entity: EntityRef<'a>,
    tag: Tag,
}

/// By the game's id.
type Masters<'a> = BTreeMap<u16, Master<'a>>;

fn masters<'a>(servers: &[View<'a>], ledger: &Ledger) -> Result<Masters<'a>, Failure> {
    let mut masters = Masters::new();
    for &View { number: server, world } in servers {
        for (tag, entity) in tagged(world) {
            let id = tag.id;
            if !is_master(entity) {
                if entity.contains::<Owned>() {
                    let detail = format!("server {server} has {id} as both");
                    return Err(Failure::new("master and replica", detail));
                }
            } else if let Some(other) = masters.insert(id, Master { server, world, entity, tag }) {
                let kind = if ledger.kinds.contains_key(&id) {
                    "two masters"
                } else {
                    "unexpected entity"
                };
                let detail =
                    format!("servers {} and {server} have {} {id}", other.server, tag.kind);
                return Err(Failure::new(kind, detail));
            }
        }
    }
    Ok(masters)
}

/// What must hold after every frame, of the servers that cannot have been fenced out unawares.
pub fn check_frame(servers: &[View], ledger: &Ledger) -> Result<(), Failure> {
    for (id, Master { entity, .. }) in masters(servers, ledger)? {
        if entity.contains::<Stocked>()
            && !ledger.is_told_of_undo
            && entity.get::<Lock>().is_some_and(|lock| !lock.has_treasure)
        {
            return Err(Failure::new("wiped skipped field", format!("{id} has lost its treasure")));
        }
    }
    Ok(())
}

/// What must hold of the masters once every fault has healed, and again after loading the store.
pub fn check_masters(servers: &[View], ledger: &Ledger) -> Result<(), Failure> {
    let masters = masters(servers, ledger)?;
    values::check_players(ledger)?;
    values::check_existence(&masters, ledger)?;
    goods::check(&masters, ledger)?;
    values::check_attributes(&masters, ledger)?;
    values::check_resource(servers, "server", ledger)?;
    values::check_heights(&masters, ledger)
}

/// What must hold of everything else once every fault has healed and every player is in.
pub fn check_convergence(
    servers: &[View],
    players: &[View],
    ledger: &Ledger,
) -> Result<(), Failure> {
    let masters = masters(servers, ledger)?;
    for player in players {
        replicas::check_control(player, &masters)?;
    }
    goods::check_outcomes(ledger)?;
    values::check_grants(&masters, ledger)?;
    values::check_resource(players, "client", ledger)?;
    replicas::check_enabled(&masters)?;
    for server in servers {
        replicas::check_replicas(server, "server", &masters, ledger)?;
    }
    for player in players {
        replicas::check_replicas(player, "client", &masters, ledger)?;
        replicas::check_view(player, &masters, ledger)?;
    }
    messages::check_delivery(ledger)?;
    messages::check_deaths(ledger)
}
