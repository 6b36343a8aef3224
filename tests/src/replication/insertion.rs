//! What a game's observers see while a replica gets its components.

use crate::game::*;

#[derive(Component, Serialize, Deserialize)]
#[require(Hue)]
struct Knight(u32);

#[derive(Component, Default, Serialize, Deserialize)]
struct Hue(u32);

/// What each `Add` observer has seen of the hue, the knight, the health and the place.
#[derive(Resource, Default)]
struct Sights(Vec<(Option<u32>, Option<u32>, Option<i32>, Option<Transform>)>);

fn look<T: Component>(
    add: On<Add, T>,
    all: Query<(Option<&Hue>, Option<&Knight>, Option<&Health>, Option<&Transform>)>,
    mut sights: ResMut<Sights>,
) {
    let (hue, knight, health, place) = all.get(add.entity).unwrap();
    sights.0.push((
        hue.map(|it| it.0),
        knight.map(|it| it.0),
        health.map(|it| it.0),
        place.copied(),
    ));
}

fn sights(world: &mut World) -> Vec<(Option<u32>, Option<u32>, Option<i32>, Option<Transform>)> {
    std::mem::take(&mut world.resource_mut::<Sights>().0)
}

#[derive(Serialize, Deserialize)]
struct Summon;

impl Action for Summon {
    fn footprint(&self, _: &mut Footprint) {}

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let knight = txn.spawn_at(Vec3::X * 3.0)?;
        txn.set(knight, Knight(1))?;
        txn.set(knight, Hue(137))
    }
}

fn knights(knight_first: bool) -> (Simulation, Player, Entity) {
    let mut sim = simulate_with(move |app| {
        if knight_first {
            app.replicate::<Knight>();
        }
        app.replicate::<Hue>().replicate::<Knight>().add_action::<Summon>();
        app.init_resource::<Sights>().add_observer(look::<Hue>).add_observer(look::<Knight>);
    });
    let (player, avatar) = sim.player(perfect(), AURA);
    (sim, player, avatar)
}

#[test]
fn an_add_observer_sees_all_the_servers_values_whatever_the_order_of_registering() {
    for knight_first in [false, true] {
        let (mut sim, player, avatar) = knights(knight_first);
        sim.client(player).add_observer(look::<Health>);
        sim.client(player).add_observer(look::<Transform>);
        sim.client(player).add_observer(look::<Controlled>);
        sim.client(player).add_observer(look::<ChildOf>);
        let place = at(4.0).with_scale(Vec3::splat(2.0));
        let ties = (ControlledBy(sim.client_entity(player)), ChildOf(avatar));
        sim.master((Knight(1), Hue(137), Health(9), place, ties));
        assert_eq!(sights(sim.client(player)), [(Some(137), Some(1), Some(9), Some(place)); 6]);

        sim.set(avatar, (Knight(2), Hue(5), Health(3)));
        sim.run_for(ms(200));
        assert_eq!(sights(sim.client(player)), [(Some(5), Some(2), Some(3), Some(at(0.0))); 3]);
    }
}

#[test]
fn an_add_observer_sees_all_the_values_of_a_predicted_spawn() {
    let (mut sim, player, avatar) = knights(true);
    sim.submit(player, avatar, Summon);
    sim.assert_converges();
    assert_eq!(sights(sim.client(player)), [(Some(137), Some(1), None, Some(at(3.0))); 2]);
}

#[test]
fn an_update_does_not_bring_back_a_required_component_that_the_master_has_lost() {
    #[derive(Resource, Default)]
    struct Changes(Vec<(u32, bool)>);

    let (mut sim, player, _) = knights(true);
    let knight = sim.master((Knight(1), at(1.0)));
    sim.server().entity_mut(knight).remove::<Hue>();
    sim.run_for(ms(200));
    sights(sim.client(player));
    let note = |knights: Query<Ref<Knight>, Changed<Knight>>, mut changes: ResMut<Changes>| {
        changes.0.extend(knights.iter().map(|knight| (knight.0, knight.is_added())));
    };
    sim.client(player).init_resource::<Changes>();
    sim.client(player).resource_mut::<Schedules>().add_systems(Update, note);
    sim.step();
    sim.server().get_mut::<Knight>(knight).unwrap().0 = 2;
    sim.run_for(ms(200));
    assert_eq!(sights(sim.client(player)), []);
    assert!(sim.seen::<Hue>(player, knight).is_none());
    assert_eq!(sim.client(player).resource::<Changes>().0, [(1, true), (2, false)]);
}

#[test]
fn a_required_component_has_the_servers_value_however_many_sets_of_components_there_are() {
    #[derive(Component, Serialize, Deserialize)]
    struct Flag<const BIT: u32>;

    macro_rules! for_each_flag {
        ($call:ident($($argument:expr),*)) => {
            $call::<0>($($argument),*); $call::<1>($($argument),*); $call::<2>($($argument),*);
            $call::<3>($($argument),*); $call::<4>($($argument),*); $call::<5>($($argument),*);
            $call::<6>($($argument),*); $call::<7>($($argument),*);
        };
    }
    fn register<const BIT: u32>(app: &mut App) {
        app.replicate::<Flag<BIT>>();
    }
    fn raise<const BIT: u32>(entity: &mut EntityWorldMut, flags: u32) {
        if flags & (1 << BIT) != 0 {
            entity.insert(Flag::<BIT>);
        }
    }

    let mut sim = simulate_with(|app| {
        app.replicate::<Knight>().replicate::<Hue>();
        app.init_resource::<Sights>().add_observer(look::<Hue>).add_observer(look::<Knight>);
        for_each_flag!(register(app));
    });
    let (player, _) = sim.player(perfect(), AURA);
    for flags in 0..256 {
        let mut knight = sim.server().spawn((Replicated, Knight(1), Hue(137)));
        for_each_flag!(raise(&mut knight, flags));
    }
    sim.run_for(ms(500));
    let hues = sights(sim.client(player)).into_iter().map(|sight| sight.0);
    assert_eq!(Vec::from_iter(hues), [Some(137); 512]);
}
