//! Zones and scenarios in TOML files.

use std::{collections::BTreeMap, time::Duration};

use bevy_ambit::{TomlFile, prelude::*};
use manhattan_people::Scenario;
use serde::Deserialize;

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
        ("servers = 2\nServers = 3".into(), "f:1: duplicate key `servers`"),
        ("evaluation = ''".into(), "f:1: this value is empty; give one of server, client"),
        ("world = [500, 20]".into(), "f:1: this is a list where one table is wanted"),
        ("[[link]]\njitter_ms = 1".into(), "f:1: this is a list where one table is wanted"),
        ("[zones]\nzone = [[40, 300]]".into(), "f:2: this is a list where one table is wanted"),
        (
            "[world]\nside = '1,000'".into(),
            "f:2: invalid type: string \"1,000\", expected a number",
        ),
        ("[world]\nside = 100,5".into(), "f:2: "),
        ("[bots]\nservers = 2".into(), "f:2: `servers` is in the wrong table; move it to the top"),
        ("walls = 2".into(), "f:1: `walls` is in the wrong table; move it under `[world]`"),
        (
            "radius = 2".into(),
            "f:1: `radius` is in the wrong table; move it under `[[zones.zone]]`",
        ),
        (
            format!("{first}axes = 'xy'"),
            "f:3: `axes` is in the wrong table; move it under `[zones]`",
        ),
        (format!("{first}count = 3"), "f:3: `count` is in the wrong table; move it under `[bots]`"),
        (format!("{first}time = 3"), "f:3: unknown key `time`; the nearest is `time_ms`"),
        (format!("{first}time_ms = -1"), "f:3: -1 is not a time"),
        (format!("{first}value = nan"), "f:3: zone 1 has value bound NaN"),
        (format!("{first}{first}"), "f:4: zone 2 has radius 40, which is not beyond"),
        (format!("{first}[[zones.view]]\nclass = 1"), "f:4: give this view either"),
    ] {
        let error = scenario(&text).err().unwrap_or_default();
        assert!(error.starts_with(expected), "{error}");
    }
    assert!(zones(b"\nname = 'f\xfcr'").unwrap_err().starts_with("f:2: this is not UTF-8"));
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

#[test]
fn a_scenario_as_people_type_it_reads_as_the_clean_one_does() {
    let clean = include_str!("../../assets/seve.toml");
    let read = |bytes: &[u8]| {
        let scenario = TomlFile::from_bytes("f", bytes).and_then(|file| Scenario::from_file(&file));
        format!("{:?}", scenario.unwrap())
    };
    let expected = read(clean.as_bytes());
    for (plain, typed) in [
        ("\"client\"", "\"CLIENT\""),
        ("\"client\"", "\" Client. \""),
        ("\"client\"", "\"ｃｌｉｅｎｔ\""),
        ("\"client\"", "“client”"),
        ("\"client\"", "client # or server"),
        ("\"xy\"", "'XY'"),
        ("false", "False"),
        ("false", "\"FALSE\""),
        ("1000.0", "\"1000.0\""),
        ("= 64", "＝\u{3000}６４"),
        ("side =", "side\u{a0}="),
        ("round_trip_ms", "Round-Trip-MS"),
        ("[zones]\naxes = \"xy\"\n\n[[zones.zone]]", "[Zones]\nAxes = \"xy\"\n[[Zones.Zone]]"),
        ("[bots]", "\u{feff}[Bots]\u{200b}"),
    ] {
        assert!(clean.contains(plain));
        assert_eq!(read(clean.replace(plain, typed).as_bytes()), expected, "{typed}");
    }
    assert_eq!(read(format!("```toml\n{clean}```\n").as_bytes()), expected);
    // Windows-1252, Windows-1251, and Shift JIS with a backslash as its second byte.
    for comment in [&b"# f\xfcr \x93alle\x94"[..], b"# \xe7\xee\xed\xfb", b"# it's \x95\x5c"] {
        assert_eq!(read(&[comment, b"\r\n", clean.as_bytes(), comment].concat()), expected);
    }
}

#[test]
fn a_games_own_text_keys_and_signs_are_read_exactly() {
    #[derive(Debug, PartialEq, Deserialize)]
    enum Axis {
        X,
        #[serde(rename = "mm")]
        Milli,
        #[serde(rename = "Mm")]
        Mega,
        Along {
            steps: u8,
        },
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Settings {
        texts: Vec<String>,
        axes: Vec<Axis>,
        names: BTreeMap<String, u8>,
    }
    let parse = |text: &str| TomlFile::from_bytes("f", text.as_bytes())?.parse::<Settings>();
    let text = r#"
        texts = ["a # “b” \" = True", 'Ｃ\', """
```
# d"""", "40"]
        axes = ["x", "Mm", { ALONG = { steps = 2.0 } }]
        names = { Ann = 1, ann = "2" }"#;
    let texts = ["a # “b” \" = True", "Ｃ\\", "```\n# d\"", "40"].map(String::from).into();
    let axes = vec![Axis::X, Axis::Mega, Axis::Along { steps: 2 }];
    let names = [("Ann".into(), 1), ("ann".into(), 2)].into();
    assert_eq!(parse(text), Ok(Settings { texts, axes, names }));
    for unclear in ["\"MM\"", "\"-x\""] {
        let error = parse(&text.replace("\"Mm\"", unclear)).unwrap_err();
        assert!(error.cause.starts_with("unknown value") && error.line == Some(5), "{error}");
    }
}

#[test]
fn a_file_past_the_stated_size_or_nesting_is_refused_with_the_limit() {
    let refusal = |text: &str| TomlFile::from_bytes("f", text.as_bytes()).err().map(|it| it.cause);
    let lists = |depth: usize| format!("a = {}{}", "[".repeat(depth), "]".repeat(depth));
    let tables = |depth: usize| format!("{}a = 1", "a.".repeat(depth));
    for allowed in ["#".repeat(1 << 20), lists(32), tables(32)] {
        assert_eq!(refusal(&allowed), None);
    }
    assert!(refusal(&"#".repeat((1 << 20) + 1)).unwrap().contains("limit of 1 MiB"));
    let both = format!("{}1{}", format!("{}a = {{", "a.".repeat(78)).repeat(79), "}".repeat(79));
    let both = both.replace("{1", "{a = 1");
    for deep in [lists(33), tables(33), lists(100_000), tables(100_000), both] {
        let refusal = refusal(&deep).unwrap();
        assert!(refusal.contains("limit of 32 deep"), "{refusal}");
    }
    #[cfg(unix)]
    assert!(TomlFile::read("/dev/zero").unwrap_err().cause.contains("limit of 1 MiB"));
}

#[test]
fn a_garbled_scenario_is_read_or_refused_and_never_panics() {
    const PIECES: [&str; 16] =
        ["\"", "'", "\"\"\"", "\\", "“", "’", "#", "=", "[", "{", "\n", ".", "`", "é", "１", "x"];
    let clean = Vec::from_iter(include_str!("../../assets/vfc2.toml").chars().map(String::from));
    let is_read = |seed: &u64| {
        let (mut rng, mut pieces) = (fastrand::Rng::with_seed(*seed), clean.clone());
        for _ in 0..rng.u8(1..4) {
            pieces[rng.usize(..clean.len())] = PIECES[rng.usize(..PIECES.len())].into();
        }
        scenario(&pieces.concat()).is_ok()
    };
    let read = (0..1_000).filter(is_read).count();
    assert!((1..1_000).contains(&read), "{read}");
}
