//! Exports as editors save them, and as people get them wrong.

use crate::{
    game::{contents, serve},
    harness::*,
};

const EXPORT: &str = EXPORT_OF_FORMAT_2;
const PRICE: &str = r#"{"entity":3,"name":"price","version":1,"value":9}"#;
const END: &str = "{\"end\":true}\n";

on_both_back_ends!(
    a_bad_line_is_named_and_nothing_is_imported,
    a_second_row_is_found_after_the_first_has_been_written,
);

#[test]
fn it_reads_what_editors_save() {
    let reordered =
        r#" { "value": 9, "version": 1, "name": "price", "entity": "3", "references": [] } "#;
    for saved in [
        format!("\u{feff}{EXPORT}"),
        EXPORT.replace('\n', "\r\n"),
        format!("\n{}\n \t\n", EXPORT.replace('\n', "\n\n")),
        EXPORT.trim_end().into(),
        EXPORT.replace(":1,", ":1.0,").replace("export\":1", "export\":\"1\""),
        EXPORT.replace(PRICE, "").replace(END, &format!("{reordered}\n{END}")),
    ] {
        let world = Place::file();
        world.import(saved).succeeds();
        assert_eq!(world.export(), EXPORT);
    }
}

#[test]
fn the_game_finds_an_edited_value() {
    let world = Place::file();
    world.import(EXPORT.replace(PRICE, &PRICE.replace('9', "70000"))).succeeds();
    assert!(contents(&world).concat().contains("Price(70000)"));
}

#[test]
fn the_id_of_an_added_entity_is_never_given_out_again() {
    let added = r#"{"entity":900000,"name":"ambit.entity","version":1,"value":null}"#;
    let world = Place::file();
    world.import(EXPORT.replace(END, &format!("{added}\n{END}"))).succeeds();
    ambit(&["world", "check", &world.name]).succeeds();
    let mut server = serve(&world);
    let spawned = server.world_mut().spawn(bevy_ambit::Replicated).id();
    server.update();
    assert!(server.world().get::<bevy_ambit::NetId>(spawned).unwrap().to_bits() > 900_000);
}

fn a_bad_line_is_named_and_nothing_is_imported(new_place: fn() -> Place) {
    let line = EXPORT.lines().position(|line| line == PRICE).unwrap() + 1;
    let last = EXPORT.lines().count();
    let price = |from, to| EXPORT.replace(PRICE, &PRICE.replace(from, to)).into_bytes();
    let header = EXPORT.lines().find(|line| line.contains("ambit.world")).unwrap();
    let utf16 =
        Vec::from_iter(format!("\u{feff}{EXPORT}").encode_utf16().flat_map(u16::to_le_bytes));
    let cases: [(Vec<u8>, usize, &str); 18] = [
        (price("9", "-9"), line, "in `price`, `value` must be a `u32`, and is -9"),
        (price("9", "9,"), line, "it is not JSON: trailing comma"),
        (price("}", ""), line, "its JSON is unfinished"),
        (price("value", "vaule"), line, "a row has no field `vaule`"),
        (price("price", "cost"), line, "no earlier line has the shape of version 1 of `cost`"),
        (price(r#""value":9"#, r#""bytes":"?""#), line, "`bytes` must be in base64"),
        (
            EXPORT.replace(END, &format!("{PRICE}\n{END}")).into(),
            last,
            "entity 3 has a second `price`",
        ),
        (EXPORT.replace(END, "").into(), last - 1, "the input ends with no"),
        (format!("{EXPORT}{PRICE}").into(), last + 1, "it comes after"),
        (EXPORT.replace(header, "").into(), last, "the row `ambit.world` of entity 0 is missing"),
        (EXPORT.replace("export\":1", "export\":2").into(), 1, "the export has format 2"),
        (price("9", "9.5"), line, "in `price`, `value` must be a `u32`, and is 9.5"),
        (EXPORT.replace('\n', "\r").into(), 1, "its lines end in CR alone"),
        (
            price(PRICE, r#"{"entity":3,"name":"ambit.parent","version":1,"value":null}"#),
            line,
            "the `ambit.parent` of",
        ),
        (
            price(
                PRICE,
                r#"{"entity":3,"name":"ambit.parent","version":1,"references":[3],"value":null}"#,
            ),
            line,
            "the `ambit.parent` of",
        ),
        (utf16, 1, "the input is UTF-16"),
        (FORMAT_2.into(), 1, "an export starts with"),
        (Vec::new(), 1, "the input is empty"),
    ];
    let (empty, occupied) = (new_place(), new_place());
    occupied.import(EXPORT_OF_FORMAT_1).succeeds();
    for (input, line, cause) in cases {
        empty.import(&input).fails_with(&format!("line {line}: {cause}"));
        occupied.overwrite(&input).fails_with(&format!("line {line}: {cause}"));
    }
    empty
        .import(EXPORT.replace(header, &header.replace("\"version\":2", "\"version\":3")))
        .fails_with("newer release");
    occupied.import(EXPORT).fails_with("give --force");
    ambit(&["world", "info", &empty.name]).fails_with("there is no world");
    assert_eq!((empty.count_files(), occupied.export()), (0, EXPORT_OF_FORMAT_1.into()));

    occupied.overwrite(EXPORT).succeeds();
    assert_eq!(occupied.export(), EXPORT);
}

fn a_second_row_is_found_after_the_first_has_been_written(new_place: fn() -> Place) {
    let row = |entity| {
        format!(
            r#"{{"entity":{entity},"name":"map","version":1,"bytes":"{}"}}"#,
            "A".repeat(1 << 20)
        )
    };
    let large = Vec::from_iter((100..108).map(row)).join("\n");
    let ending_with = |last: &str| EXPORT.replace(END, &format!("{large}\n{last}\n{END}"));
    let world = new_place();
    world.import(ending_with(PRICE)).fails_with("entity 3 has a second `price`");
    world.import(ending_with(&PRICE.replace('3', "5"))).succeeds();
    assert_eq!(world.export().lines().count(), EXPORT.lines().count() + 9);
}
