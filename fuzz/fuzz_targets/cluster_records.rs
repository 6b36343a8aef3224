//! No map, lease or mail in the store may panic or hang a server.
#![no_main]

libfuzzer_sys::fuzz_target!(|edits: &[u8]| {
    bevy_ambit_cluster::fuzzing::run_with_edited_records(edits);
});
