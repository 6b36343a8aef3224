//! Tells the table of masters who may see each, apart from where it is.

use ambit_core::masters::InterestProfile;
use bevy::prelude::*;

use super::{
    change_ticks::{Recent, ticks_of},
    changes::{ChangeDetection, DetectionSystems},
    placement::place_again,
    sleep::{Awake, wake_on},
};
use crate::{
    replication::{
        components::{ControlledBy, MasterRow, MasterTable, viewer_id},
        influence::{Aura, TopSpeed},
        visibility::{Class, Layer, VisibleTo},
    },
    shared::disabling::DisablingAppExt,
};

pub(super) fn plugin(app: &mut App) {
    // `ControlledBy` wakes its master because it is replicated.
    wake_on::<Layer>(app);
    wake_on::<Class>(app);
    wake_on::<VisibleTo>(app);
    wake_on::<Aura>(app);
    wake_on::<TopSpeed>(app);
    app.add_observer_for_all(
        place_again::<(Layer, Class, VisibleTo, Aura, TopSpeed, ControlledBy)>,
    )
    .add_systems(ChangeDetection, classify.in_set(DetectionSystems::NoteChanges));
}

/// All that a master's interest profile comes from.
type Classified<'a> = (
    Ref<'a, MasterRow>,
    Option<Ref<'a, Layer>>,
    Option<Ref<'a, Class>>,
    Option<Ref<'a, VisibleTo>>,
    Option<Ref<'a, Aura>>,
    Option<Ref<'a, TopSpeed>>,
    Option<Ref<'a, ControlledBy>>,
);

fn classify(awake: Query<(Entity, Classified), Awake>, mut masters: ResMut<MasterTable>) {
    let mut update = |(_, classified): (Entity, Classified)| {
        masters.set_profile(classified.0.row, profile(&classified));
    };
    let Ok(tables) = awake.contiguous_iter() else {
        // A disabling component in a sparse set leaves gaps in the tables.
        return awake.iter().filter(|(_, classified)| has_changed(classified)).for_each(update);
    };
    for (entities, (rows, layers, classes, lists, auras, top_speeds, controllers)) in tables {
        let ticks = [
            rows.changed_ticks_slice(),
            ticks_of(&layers),
            ticks_of(&classes),
            ticks_of(&lists),
            ticks_of(&auras),
            ticks_of(&top_speeds),
            ticks_of(&controllers),
        ];
        Recent::of(&rows)
            .for_each(&ticks, |at| awake.get(entities[at]).into_iter().for_each(&mut update));
    }
}

fn has_changed((row, layer, class, list, aura, top_speed, controller): &Classified) -> bool {
    fn changed<T>(value: &Option<Ref<T>>) -> bool {
        value.as_ref().is_some_and(Ref::is_changed)
    }
    row.is_changed()
        || changed(layer)
        || changed(class)
        || changed(list)
        || changed(aura)
        || changed(top_speed)
        || changed(controller)
}

fn profile((_, layer, class, list, aura, top_speed, controller): &Classified) -> InterestProfile {
    let visible_to = list.as_ref().map(|clients| {
        let mut viewers: Vec<_> = clients.0.iter().copied().map(viewer_id).collect();
        viewers.sort_unstable();
        viewers
    });
    InterestProfile {
        layer: layer.as_ref().map(|layer| layer.0),
        class: class.as_ref().map_or(0, |class| class.0),
        aura: aura.as_deref().and_then(Aura::checked).unwrap_or(0.0),
        top_speed: top_speed.as_deref().and_then(TopSpeed::checked).unwrap_or(0.0),
        is_controlled: controller.is_some(),
        visible_to,
    }
}
