//! Each fault that the simulator has found, as the plan that it was shrunk to.

use crate::{Plan, run};

/// The lines of `plan` are joined by semicolons.
#[track_caller]
fn assert_plan_passes(plan: &str) {
    let plan: Plan = plan.replace(';', "\n").parse().unwrap();
    assert_eq!(run(&plan).failure.map(|failure| failure.to_string()), None);
}

#[test]
fn a_rider_outlasts_a_mount_that_another_server_despawns() {
    assert_plan_passes(
        "seed 18; deployment cluster 2; players 3; server 2 spawn id=13 kind=crate x=-5 z=3;
        wait frames=7; player 2 walk x=23 z=15; wait frames=19; servers attach id=2 parent=13;
        wait frames=4; servers despawn id=13",
    );
}

#[test]
fn a_child_of_another_servers_entity_keeps_its_place_when_its_server_dies() {
    assert_plan_passes(
        "seed 13; deployment cluster 2; players 2; wait frames=18; servers attach id=1 parent=0;
        wait frames=2; kill server=1",
    );
}

#[test]
fn a_child_may_be_disabled_on_its_way_to_its_parents_server() {
    assert_plan_passes(
        "seed 25; deployment cluster 2; players 2; server 2 spawn id=12 kind=crate x=29 z=-14;
        player 0 walk x=29 z=4; player 1 walk x=-1 z=-9; exit server=1; start server=1;
        wait frames=26; servers tangle id=12 parent=1; wait frames=1;
        servers disable id=12 own=false",
    );
}

#[test]
fn a_cycle_made_in_one_frame_is_broken() {
    assert_plan_passes(
        "seed 5; deployment dedicated; players 3; servers summon id=32 kind=pet player=1;
        servers tangle id=32 parent=2; servers tangle id=2 parent=32",
    );
}

#[test]
fn a_passenger_whose_driver_on_another_server_leaves_is_set_down_where_it_was() {
    assert_plan_passes(
        "seed 33; deployment cluster 2; players 3; wait frames=6; servers attach id=2 parent=1;
        player 0 log-out; player 1 log-out",
    );
}

#[test]
fn a_replica_loses_its_parent_even_if_that_is_out_of_view() {
    assert_plan_passes(
        "seed 33; deployment cluster 2; players 3; wait frames=7; servers attach id=2 parent=1;
        wait frames=1; player 0 log-out; wait frames=16; player 1 log-out",
    );
}

#[test]
fn a_grant_that_waits_for_its_player_follows_its_entity_to_another_server() {
    assert_plan_passes(
        "seed 61; deployment cluster 2; players 2; server 1 spawn id=13 kind=crate x=17 z=-6;
        wait frames=8; servers grant id=13 player=1; exit server=1; start server=1",
    );
}

#[test]
fn a_monster_that_dies_while_a_player_changes_server_shows_its_last_health() {
    assert_plan_passes(
        "seed 13; deployment cluster 2; players 2; options last-words rebalancing;
        server 1 spawn id=10 kind=coin x=-19 z=4; server 1 spawn id=12 kind=crate x=11 z=19;
        server 0 spawn id=14 kind=monster x=-8 z=-4; wait frames=6;
        player 1 pick-up coin=10 level=medium; wait frames=1; servers tangle id=0 parent=12;
        wait frames=20; player 1 walk x=-7 z=17; wait frames=10; servers despawn id=14",
    );
}

#[test]
fn a_systems_write_outlasts_an_action_that_a_takeover_undoes() {
    assert_plan_passes(
        "seed 526; deployment cluster 2; players 2; options system-wages; wait frames=11;
        player 1 give to=0 level=exact; wait frames=6; server 0 close",
    );
    assert_plan_passes(
        "seed 1559; deployment cluster 2; players 2; options system-wages; wait frames=6;
        player 1 give to=0 level=low; wait frames=4; freeze servers=3 frames=22; wait frames=1;
        freeze servers=2 frames=70; wait frames=27; server 0 close",
    );
    assert_plan_passes(
        "seed 1705; deployment cluster 2; players 2; options system-wages;
        server 1 spawn id=11 kind=coin x=-17 z=4; wait frames=6; player 0 give to=1 level=none;
        wait frames=7; player 1 give to=0 level=none; wait frames=4; exit server=0",
    );
}

#[test]
fn a_link_that_a_replica_has_left_out_to_avoid_a_cycle_comes_back() {
    assert_plan_passes(
        "seed 270; deployment dedicated; players 2; server 1 spawn id=12 kind=crate x=-3 z=18;
        server 0 spawn id=13 kind=crate x=-7 z=-6; servers tangle id=12 parent=13;
        servers tangle id=13 parent=1; wait frames=7; servers tangle id=1 parent=12;
        servers tangle id=12 parent=1",
    );
}

#[test]
fn a_disabled_entity_can_be_granted() {
    assert_plan_passes(
        "seed 937; deployment cluster 2; players 1; server 0 spawn id=13 kind=crate x=18 z=9;
        player 0 walk x=9 z=11; servers disable id=13 own=false; servers grant id=13 player=0",
    );
}

#[test]
fn a_grant_waits_on_the_server_that_its_player_will_come_back_to() {
    assert_plan_passes(
        "seed 2046; deployment cluster 2; players 3; server 1 spawn id=13 kind=crate x=-53 z=14;
        wait frames=7; player 2 walk x=6 z=-5; wait frames=3; servers grant id=13 player=2;
        wait frames=10; kill server=1; start server=1",
    );
}

#[test]
fn a_value_that_cannot_be_encoded_does_not_keep_a_child_from_its_parent() {
    assert_plan_passes(
        "seed 1127; deployment cluster 3; players 1; server 0 spawn id=13 kind=crate x=-30 z=-11;
        wait frames=6; servers curse id=13; servers attach id=13 parent=0",
    );
    assert_plan_passes(
        "seed 748; deployment cluster 2; players 3; server 0 spawn id=13 kind=crate x=-3 z=-18;
        player 2 walk x=-77 z=-14; wait frames=4; servers grant id=13 player=2; wait frames=12;
        servers curse id=13; wait frames=8; servers summon id=75 kind=mount player=1;
        wait frames=1; servers attach id=2 parent=75",
    );
}

#[test]
fn a_child_with_no_motion_keeps_its_place_in_a_handoff() {
    assert_plan_passes(
        "seed 652; deployment cluster 2; players 1; server 0 spawn id=12 kind=crate x=-11 z=20;
        servers disable id=12 own=false; server 0 close; start server=0; wait frames=13;
        server 0 spawn id=45 kind=prop x=0 z=-19; wait frames=4; servers attach id=12 parent=45;
        leave server=1; wait frames=7",
    );
}

#[test]
fn a_child_of_what_died_with_its_server_is_set_down_where_it_was() {
    assert_plan_passes(
        "seed 797; deployment cluster 2; players 2; server 0 spawn id=13 kind=crate x=17 z=8;
        server 0 spawn id=24 kind=prop x=-23 z=-7; wait frames=3; kill server=2; wait frames=19;
        servers attach id=13 parent=24",
    );
    assert_plan_passes(
        "seed 1215; deployment cluster 2; players 2; server 1 spawn id=11 kind=coin x=-21 z=4;
        wait frames=6; server 1 spawn id=23 kind=prop x=28 z=18; wait frames=2;
        servers attach id=0 parent=23; wait frames=2; kill server=1; wait frames=75;
        player 0 log-out",
    );
    assert_plan_passes(
        "seed 2406; deployment cluster 3; players 1; server 0 spawn id=12 kind=crate x=-13 z=15;
        wait frames=13; server 0 spawn id=32 kind=prop x=-13 z=17; wait frames=1;
        servers attach id=12 parent=32; wait frames=14; servers teleport id=32 x=-46 z=14;
        wait frames=4; kill server=0; wait frames=32; start server=0",
    );
}

#[test]
fn a_child_keeps_its_parent_on_another_server_when_its_own_exits() {
    assert_plan_passes(
        "seed 933; deployment cluster 2; players 2; server 1 spawn id=13 kind=crate x=14 z=-17;
        wait frames=1; servers attach id=13 parent=0; exit server=1",
    );
}

#[test]
fn skipped_fields_that_undoing_an_action_resets_are_reported() {
    assert_plan_passes(
        "seed 1391; deployment cluster 2; players 1; server 1 spawn id=12 kind=crate x=10 z=6;
        wait frames=5; player 0 open id=12; wait frames=2; freeze servers=3 frames=70;
        wait frames=15",
    );
}

#[test]
fn a_predicted_spawn_that_comes_into_view_before_its_outcome_survives_a_rollback() {
    assert_plan_passes(
        "seed 2014; deployment cluster 2; players 2; wait frames=6; player 1 give to=0 level=low;
        player 1 drop coin=17 x=-6 z=14; wait frames=4; freeze servers=7 frames=35;
        wait frames=26; bus loss=30 delay=200 frames=70; wait frames=10",
    );
}

#[test]
fn a_rider_who_logs_out_while_gliding_is_set_down_where_it_was() {
    assert_plan_passes(
        "seed 1667; deployment stored-dedicated; players 3;
        link player=2 loss=100 delay=0 frames=35; servers summon id=43 kind=mount player=2;
        servers attach id=2 parent=43; player 2 walk x=-80 z=-17; player 2 log-out",
    );
}

#[test]
fn a_rider_is_set_down_where_it_was_when_a_replica_under_it_is_despawned() {
    assert_plan_passes(
        "seed 2784; deployment cluster 2; players 2; wait frames=1;
        server 1 spawn id=27 kind=prop x=-35 z=-6; wait frames=2; servers attach id=1 parent=27;
        wait frames=3; servers despawn id=27",
    );
}

#[test]
fn held_messages_go_out_once_a_clusters_server_has_stored_its_last_cut() {
    assert_plan_passes(
        "seed 3379; deployment cluster 1; players 2; options last-words hold-replication;
        player 1 give to=0 level=medium; server 1 close",
    );
}

#[test]
fn a_granted_write_that_is_overtaken_by_disabling_and_enabling_is_dropped() {
    assert_plan_passes(
        "seed 9251; deployment cluster 2; players 2; server 0 spawn id=13 kind=crate x=8 z=-14;
        wait frames=6; servers tangle id=0 parent=1; wait frames=2; player 1 walk x=-8 z=-16;
        wait frames=3; servers curse id=13; wait frames=18; servers grant id=13 player=0;
        wait frames=4; player 0 turn id=13 value=170; wait frames=30;
        servers disable id=13 own=true; wait frames=8",
    );
}

#[test]
fn a_server_does_not_pass_on_a_replica_that_is_under_one_of_its_masters() {
    assert_plan_passes(
        "seed 6748; deployment cluster 6; players 3; player 2 walk x=-1 z=20; wait frames=30;
        server 3 spawn id=101 kind=prop x=12 z=13; wait frames=1; servers attach id=0 parent=101;
        player 0 log-out",
    );
}

#[test]
fn a_replica_that_leaves_a_server_and_is_back_before_its_round_loses_what_its_master_has() {
    assert_plan_passes(
        "seed 905; deployment cluster 3; players 2; player 1 log-out; log-in player=1;
        pause server=0 frames=10; servers summon id=76 kind=mount player=0;
        servers attach id=0 parent=76; player 0 give to=1 level=low;
        player 0 give to=1 level=low; player 0 log-out",
    );
}

#[test]
fn a_predicted_rider_outlasts_its_mount() {
    assert_plan_passes(
        "seed 327; deployment dedicated; players 3; options ticks; server 1 spawn id=13 kind=crate x=-64 z=8;
        servers attach id=2 parent=13; wait frames=4; servers despawn id=13",
    );
}

#[test]
fn a_child_on_a_timeline_outlasts_a_parent_that_is_out_of_view_during_a_handoff() {
    assert_plan_passes(
        "seed 83; deployment cluster 3; players 1; options ticks; server 1 close;
        server 0 spawn id=45 kind=prop x=2 z=-15; wait frames=5; servers attach id=0 parent=45",
    );
    assert_plan_passes(
        "seed 131; deployment cluster 2; players 2; options ticks; exit server=0; wait frames=25; start server=0;
        wait frames=11; server 0 spawn id=58 kind=prop x=-27 z=5; wait frames=6; servers attach id=1 parent=58;
        exit server=1",
    );
}

#[test]
fn an_entity_that_is_granted_while_on_a_timeline_keeps_the_servers_pose() {
    assert_plan_passes(
        "seed 174; deployment cluster 2; players 1; options ticks; server 1 spawn id=12 kind=crate x=3 z=-11;
        wait frames=2; servers disable id=12 own=false; wait frames=4; servers write id=12 value=60; wait frames=2;
        servers enable id=12; wait frames=5; kill server=0; wait frames=35; servers grant id=12 player=0",
    );
}

#[test]
fn a_coin_is_shown_again_if_a_takeover_undoes_picking_it_up() {
    assert_plan_passes(
        "seed 1085; deployment round-robin 3; players 2; server 1 spawn id=10 kind=coin x=22 z=-5; wait frames=7;
        player 0 pick-up coin=10 level=low; wait frames=5; kill server=0",
    );
}
