//! Zones and scenarios in TOML files.

use std::time::Duration;

use bevy_ambit::{TomlFile, prelude::*};
use manhattan_people::Scenario;

fn zones(bytes: &[u8]) -> Result<ConsistencyZones, String> {
    TomlFile::from_bytes("f", bytes)
        .and_then(|it| it.zones())
        .map(Option::unwrap)
        .map_err(|it| it.to_string())
}

fn scenario(text: &str) -> Result<Scenario, String> {
    TomlFile::from_bytes("f", text.as_bytes())
        .and_then(|it| Scenario::from_file(&it))
        .map_err(|it| it.to_string())
}

#[test]
fn saved_zones_load_the_same_however_an_editor_saves_them_again() {
    let near = Zone::within(40.0).time(Duration::from_micros(300_500)).sequence(3);
    let far = Zone::everywhere().value(0.1).fuzziness(0.3).latency(Duration::from_millis(200));
    let saved = ConsistencyZones::new([near, far]).with_view(Class(2), [near]).hiding(Class(7));
    let saved = saved.with_shape(ZoneShape::Square).with_axes(ZoneAxes::Xz);
    let text = format!("# Zonen für alle\n{}", saved.to_toml());
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 8] = [
        text.clone().into(),
        marked.clone().into(),
        text.replace('\n', "\r").into(),
        text.replace("40.0", "40").replace("= 3\n", "= 3.0\n").replace("= 200\n", "= 2e2\n").into(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(&text, u16::to_le_bytes),
        wide(&text, u16::to_be_bytes),
    ];
    forms.iter().for_each(|form| assert_eq!(zones(form), Ok(saved.clone())));
    assert_eq!(scenario(&text).unwrap().zones, saved);
}

#[test]
fn a_mistake_is_refused_with_its_line_and_the_nearest_name() {
    let first = "[[zones.zone]]\nradius = 40.0\n";
    for (text, expected) in [
        ("\n[word]".into(), "f:2: unknown key `word`; the nearest is `world`"),
        ("[link]\nloss = 5".into(), "f:2: unknown key `loss`; the nearest is `loss_percent`"),
        (
            "evaluation = \"Clients\"".into(),
            "f:1: unknown value `Clients`; the nearest is `client`",
        ),
        (
            "[link]\n\nloss_percent = 100.0".into(),
            "f:3: 100.0 will not do; give a number from 0 to 99",
        ),
        ("[bots]\ncount = 2.5".into(), "f:2: 2.5 will not do; give a whole number from 0 to 4000"),
        ("[[zones]]\nradius = 4".into(), "f:1: zones go under `[zones]`"),
        (format!("{first}[[zone.view]]"), "f:3: zones go under `[zones]`"),
        ("[zones.zone]\nradius = 4".into(), "f:1: this can be repeated"),
        ("servers = 2\nservers = 3".into(), "f:2: duplicate key"),
        (format!("{first}time = 3"), "f:3: unknown key `time`; the nearest is `time_ms`"),
        (format!("{first}time_ms = -1"), "f:3: -1 is not a time"),
        (format!("{first}value = nan"), "f:3: zone 1 has value bound NaN"),
        (format!("{first}{first}"), "f:4: zone 2 has radius 40, which is not beyond"),
        (format!("{first}[[zones.view]]\nclass = 1"), "f:4: give this view either"),
    ] {
        let error = scenario(&text).err().unwrap_or_default();
        assert!(error.starts_with(expected), "{error}");
    }
    assert!(zones(b"\n# f\xfcr").unwrap_err().starts_with("f:2: this is not UTF-8"));
    assert!(
        ConsistencyZones::load("missing.toml")
            .unwrap_err()
            .to_string()
            .starts_with("missing.toml: it cannot be read")
    );
}

#[test]
fn the_scenarios_in_assets_say_what_their_sources_do() {
    let seve = scenario(include_str!("../../assets/seve.toml")).unwrap();
    assert_eq!((seve.bots, seve.walls, seve.link.round_trip.as_millis()), (64, 100_000, 238));
    assert_eq!(
        (seve.move_cost, seve.evaluation),
        (Duration::from_micros(7_440), Evaluation::Client)
    );
    let vfc = scenario(include_str!("../../assets/vfc2.toml")).unwrap();
    assert_eq!(Vec::from_iter(vfc.zones.zones().iter().map(|it| it.radius)), [40.0, 80.0, 120.0]);
    assert_eq!(scenario(include_str!("../../assets/crowd.toml")).unwrap().servers, 4);
}
