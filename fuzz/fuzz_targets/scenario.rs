//! No file may panic the reader of scenarios, and zones that it takes must survive being saved.
#![no_main]

use bevy_ambit::TomlFile;
use manhattan_people::Scenario;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = TomlFile::from_bytes("fuzzed", bytes);
    match file.and_then(|file| Scenario::from_file(&file)) {
        Ok(scenario) => {
            let text = scenario.zones.to_toml();
            let saved =
                TomlFile::from_bytes("saved", text.as_bytes()).and_then(|file| file.zones());
            let saved = saved.unwrap().unwrap();
            assert_eq!(saved.zones().len(), scenario.zones.zones().len());
            assert_eq!(saved.views().count(), scenario.zones.views().count());
        }
        Err(error) => {
            assert!(!error.cause.is_empty());
            assert!(error.line.is_none_or(|line| (1..=bytes.len() + 1).contains(&line)));
        }
    }
});
