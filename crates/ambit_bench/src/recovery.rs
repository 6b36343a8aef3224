//! Times the opening of a stored world as it grows.

use std::time::Instant;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::{Store, prelude::*};
use serde_json::{Value, json};

use crate::{
    Fallible,
    figures::millis,
    traders::{Goods, Place, listen, stored},
};

#[derive(clap::Args)]
pub struct Workload {
    /// The numbers of entities. Each has a position and eight items, and one in four has a parent
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "25000,50000,100000,200000",
        value_parser = clap::value_parser!(u64).range(1..=5_000_000),
    )]
    entities: Vec<u64>,
    #[command(flatten)]
    place: Place,
}

pub fn run(workload: &Workload) -> Fallible<Value> {
    let folder = tempfile::tempdir()?;
    let open = |expected: u64| -> Fallible<_> {
        let mut app = stored(workload.place.location(folder.path()));
        let started = Instant::now();
        listen(&mut app, Listen::custom_transport())?;
        app.update();
        let (took, world) = (started.elapsed(), app.world_mut());
        match world.query::<(&Goods, &Transform)>().iter(world).count() as u64 {
            found if found == expected => Ok((app, took)),
            found => {
                Err(format!("the world has {found} entities, and should have {expected}").into())
            }
        }
    };
    let mut sizes = workload.entities.clone();
    sizes.sort_unstable();
    let ((mut app, _), mut count, mut runs) = (open(0)?, 0, Vec::new());
    for size in sizes {
        let (world, mut last) = (app.world_mut(), None);
        for nth in std::mem::replace(&mut count, size)..size {
            let at = Transform::from_xyz((nth % 1_000) as f32, (nth / 1_000) as f32, 0.0);
            let goods = Goods { items: (nth * 8..).take(8).collect(), receipts: Vec::new() };
            let mut entity = world.spawn((Persistent, at, goods));
            if let Some(parent) = last.replace(entity.id()).filter(|_| nth % 4 == 0) {
                entity.insert(ChildOf(parent));
            }
        }
        app.update();
        let world = app.world_mut();
        Store::flush(world)?;
        world.commands().disconnect();
        world.flush();
        drop(app);
        let took;
        (app, took) = open(size)?;
        runs.push(json!({
            "entities": size,
            "recovery_ms": millis(took),
            "us_per_entity": millis(took) * 1e3 / size as f64,
        }));
    }
    Ok(json!({ "runs": runs }))
}
