//! Files that must open, and files that must not.

use std::fs;

use super::game::*;
use crate::{
    Location, backend,
    format::{Batch, GLOBAL, HEADER, Payload, Row},
};

/// Never replace these files. A new format gets a fixture of its own beside them.
const FORMAT_1: &[u8] = include_bytes!("../../fixtures/format_1.world");
const FORMAT_2: &[u8] = include_bytes!("../../fixtures/format_2.world");

#[test]
fn a_world_of_format_1_opens_whole() {
    let site = Site::file();
    fs::write(site.path(), FORMAT_1).unwrap();
    super::restarts::assert_populated(&mut simulate(&site));
}

/// The same world, with its shapes on record and the chest's motion granted to the first player.
#[test]
fn a_world_of_format_2_opens_whole() {
    let site = Site::file();
    fs::write(site.path(), FORMAT_2).unwrap();
    let mut sim = simulate(&site);
    super::restarts::assert_populated(&mut sim);
    let world = sim.server();
    let [hero, chest] = ["hero", "chest"].map(|text| noted(world, text));
    let client = world.get::<ControlledBy>(hero).unwrap().0;
    assert_eq!(world.get::<Grant>(chest).map(Grant::client), Some(client));
}

/// Returns the error, or `None` if the world opened.
fn refusal(site: &Site) -> Option<String> {
    let before = fs::read(site.path()).ok();
    let app = serve(site, game);
    let error = heard(app.world()).errors.first()?.clone();
    assert_eq!(*app.world().resource::<Role>(), Role::Idle);
    assert!(error.starts_with(&site.location.to_string()), "{error}");
    assert!(fs::read(site.path()).ok() == before, "the file was changed");
    Some(error)
}

fn with_row(row: Row) -> Site {
    let site = Site::file();
    fs::write(site.path(), FORMAT_1).unwrap();
    let mut backend = backend::open(&site.location).unwrap();
    backend.attach().unwrap();
    backend.commit(&Batch { rows: vec![row], ..default() }).unwrap();
    site
}

#[test]
fn a_newer_a_foreign_and_a_cut_off_file_are_refused_by_name_and_left_untouched() {
    let newer = with_row(Row::new(GLOBAL, HEADER, &Payload { version: 3, ..default() }));
    assert!(refusal(&newer).unwrap().contains("newer release: its format is 3"));
    let bad_row =
        with_row(Row { entity: 3, name: "price".into(), bytes: vec![1, 0, 1, 9, 0, 0, 0, 0] });
    assert!(refusal(&bad_row).unwrap().contains("`price` of entity 3 fails its checksum"));

    let site = Site::file();
    for contents in
        [b"my shopping list", &FORMAT_1[..100], &FORMAT_1[..FORMAT_1.len() / 2], &[0; 9_000]]
    {
        fs::write(site.path(), contents).unwrap();
        assert!(refusal(&site).unwrap().contains("is damaged, or is not an Ambit world"));
    }
    fs::remove_file(site.path()).unwrap();
    let other = redb::Database::create(site.path()).unwrap();
    let writing = other.begin_write().unwrap();
    writing.open_table(redb::TableDefinition::<u8, u8>::new("recipes")).unwrap();
    writing.commit().unwrap();
    drop(other);
    assert!(refusal(&site).unwrap().contains("not an Ambit world"));
}

#[test]
fn a_flipped_bit_is_refused_or_does_no_harm() {
    let rows = |site: &Site| backend::open(&site.location).unwrap().load().unwrap();
    let (site, mut rng) = (Site::file(), fastrand::Rng::with_seed(1));
    fs::write(site.path(), FORMAT_1).unwrap();
    let sound = rows(&site);
    let used = Vec::from_iter((0..FORMAT_1.len()).filter(|at| ![0, 0xff].contains(&FORMAT_1[*at])));
    let mut refused = 0;
    for _ in 0..150 {
        let mut bytes = FORMAT_1.to_vec();
        bytes[used[rng.usize(..used.len())]] ^= 1 << rng.u8(..8);
        let site = Site::file();
        fs::write(site.path(), bytes).unwrap();
        let loaded = backend::open(&site.location).unwrap().load();
        match loaded {
            Ok(rows) => assert_eq!(rows, sound),
            Err(_) => refused += usize::from(refusal(&site).unwrap().contains("damaged")),
        }
    }
    assert!(refused > 20, "{refused}");
}

#[test]
fn a_place_that_cannot_be_opened_is_named_without_its_password() {
    let mut site = Site::file();
    site.location = Location::File(site.path().join("no such folder/town.world"));
    assert!(refusal(&site).unwrap().contains("cannot be opened"));
    for url in [
        "postgres://me:secret@db/town?password=secret",
        "postgres://me:secret?x@db/town",
        "host=db password=secret",
    ] {
        assert!(!format!("{:?}", Location::Postgres(url.into())).contains("secret"));
    }
    assert_eq!(
        Location::Postgres("postgres://me:secret@db:5/town".into()).to_string(),
        "PostgreSQL at db:5/town"
    );
}

#[test]
fn an_empty_file_is_not_taken_for_a_new_world() {
    let site = Site::file();
    std::fs::write(site.path(), "").unwrap();
    assert!(heard(serve(&site, game).world()).errors[0].contains("it is empty"));
    assert_eq!(std::fs::read(site.path()).unwrap(), [0; 0]);
}
