//! Follows the tutorial, and compares the result with `examples/orchard`, which has tests of its own.

use std::{collections::BTreeSet, fs};

use super::{TUTORIAL, read, repository};

/// The lines before the change and after it.
fn sides(diff: &str) -> [String; 2] {
    ['+', '-'].map(|other| {
        let lines = diff.lines().filter(|line| !line.starts_with(other));
        lines.map(|line| format!("{}\n", line.get(1..).unwrap_or_default())).collect()
    })
}

#[test]
fn the_tutorials_listings_add_up_to_the_example() {
    // The first is `main.rs`, which is the only one that changes later.
    let mut files = Vec::<String>::new();
    for block in read(TUTORIAL).blocks {
        if block.info == "rust,ignore" {
            files.push(block.code);
        } else if block.info == "diff" {
            let [before, after] = sides(&block.code);
            assert_eq!(
                files[0].matches(&before).count(),
                1,
                "the change at line {} does not apply",
                block.line
            );
            files[0] = files[0].replace(&before, &after);
        }
    }
    let example = fs::read_dir(repository().join("examples/orchard/src")).unwrap();
    let example =
        example.map(|file| fs::read_to_string(file.unwrap().path()).unwrap().replace("\r\n", "\n"));
    let (example, files) = (BTreeSet::from_iter(example), BTreeSet::from_iter(files));
    let different = Vec::from_iter(example.symmetric_difference(&files).map(String::as_str));
    assert!(
        different.is_empty(),
        "make the tutorial and the example agree:\n{}",
        different.join("\n---\n")
    );
}
