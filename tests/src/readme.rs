//! The README shows code that compiles.

#[test]
fn the_readme_shows_the_minimal_example_as_it_is() {
    let example = include_str!("../../examples/minimal/src/main.rs");
    assert!(include_str!("../../README.md").contains(example), "copy the example into the README");
}
