//! Whatever its rows hold, a world is opened or refused, and never panics or hangs the server.
#![no_main]

libfuzzer_sys::fuzz_target!(|edits: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    bevy_ambit_store::fuzzing::open_edited_world(&folder.path().join("fuzzed.world"), edits);
});
