//! Space picks an apple.

use bevy::{input::common_conditions::input_just_pressed, prelude::*};
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{farmers::Basket, trees::Tree};

const REACH: f32 = 60.0;

#[derive(Serialize, Deserialize)]
struct Pick {
    tree: Entity,
}

impl Action for Pick {
    // Everything that `apply` may read or write. A position is the component `Motion`.
    fn footprint(&self, footprint: &mut Footprint) {
        let farmer = footprint.actor();
        footprint.read::<Motion>(farmer).write::<Basket>(farmer);
        footprint.read::<Motion>(self.tree).write::<Tree>(self.tree);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        if txn.position(txn.actor())?.distance(txn.position(self.tree)?) > REACH {
            return Err(Rejection::because("the tree is out of reach"));
        }
        let tree = txn.get_mut::<Tree>(self.tree)?;
        tree.apples = tree.apples.checked_sub(1).ok_or(Rejection::because("the tree is bare"))?;
        txn.get_mut::<Basket>(txn.actor())?.apples += 1;
        Ok(())
    }

    // Each app has its own `Entity` for the tree.
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.tree = mapper.get_mapped(self.tree);
    }
}

pub fn plugin(app: &mut App) {
    app.add_action::<Pick>()
        .add_systems(Update, pick.run_if(playing.and_then(input_just_pressed(KeyCode::Space))))
        .add_observer(report);
}

fn pick(
    me: Single<(Entity, &Transform), With<Controlled>>,
    trees: Query<(Entity, &Transform), With<Tree>>,
    mut actions: Actions,
) {
    let (farmer, here) = *me;
    let distance = |there: &Transform| here.translation.distance(there.translation);
    if let Some((tree, _)) = trees.iter().min_by(|a, b| distance(a.1).total_cmp(&distance(b.1))) {
        actions.submit(farmer, Pick { tree });
    }
}

fn report(picked: On<ActionResolved<Pick>>, basket: Single<&Basket, With<Controlled>>) {
    match &picked.outcome {
        Outcome::Rejected(why) => info!("no apple: {why}"),
        _ => info!("apples in the basket: {}", basket.apples),
    }
}
