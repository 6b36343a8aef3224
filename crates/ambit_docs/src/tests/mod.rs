//! Checks that no page or block escapes the doctests, and that no link is dead.

mod markdown;
mod tutorial;

use std::{
    fs,
    path::{Path, PathBuf},
};

use self::markdown::Markdown;

/// What may follow an opening fence. rustdoc silently skips a block whose language it does not know,
/// so a misspelt `rust` must fail here.
const LANGUAGES: [&str; 7] = ["rust", "rust,no_run", "sh", "text", "toml", "json", "mermaid"];

/// Its listings are the files of one program, so they have a test of their own and are not doctests.
const TUTORIAL: &str = "docs/tutorial.md";

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn read(path: impl AsRef<Path>) -> Markdown {
    let path = repository().join(path);
    let text = fs::read_to_string(&path);
    Markdown::parse(&text.unwrap_or_else(|error| panic!("{}: {error}", path.display())))
}

/// The README and every page under `docs/`, by their paths in the repository.
fn pages() -> Vec<String> {
    let mut pages = vec!["README.md".to_owned()];
    let mut folders = vec!["docs".to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(repository().join(&folder)).unwrap() {
            let entry = entry.unwrap();
            let path = format!("{folder}/{}", entry.file_name().display());
            if entry.path().is_dir() {
                folders.push(path);
            } else if path.ends_with(".md") {
                pages.push(path);
            }
        }
    }
    pages.sort();
    pages
}

/// Whether a link on `page` leads to a file that exists, and to one of its headings if it names one.
fn is_alive(page: &str, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { Path::new(page).with_file_name(file) };
    repository().join(&target).exists()
        && (anchor.is_empty() || read(target).anchors.iter().any(|heading| heading == anchor))
}

#[test]
fn every_page_is_compiled() {
    let mut missing = pages();
    missing.retain(|page| {
        page != TUTORIAL
            && !include_str!("../lib.rs")
                .contains(&format!("\n#[doc = include_str!(\"../../../{page}\")]"))
    });
    assert!(missing.is_empty(), "add a module to ambit_docs/src/lib.rs for each of {missing:?}");
}

#[test]
fn every_page_is_linked_from_the_readme() {
    let links = read("README.md").links;
    let mut missing = pages();
    missing.retain(|page| page != "README.md" && !links.contains(page));
    assert!(missing.is_empty(), "add a row to the README's table for each of {missing:?}");
}

#[test]
fn every_block_has_a_language_and_none_is_ignored() {
    let mut faults = Vec::new();
    for page in pages() {
        for block in read(&page).blocks {
            let is_listing =
                page == TUTORIAL && ["rust,ignore", "diff"].contains(&block.info.as_str());
            if !is_listing && !LANGUAGES.contains(&block.info.as_str()) {
                faults.push(format!("{page}:{} is marked `{}`", block.line, block.info));
            }
        }
    }
    assert!(faults.is_empty(), "fence each block with one of {LANGUAGES:?}: {faults:#?}");
}

/// rustdoc hides a line that starts with `# `, but GitHub shows it, and it does not compile when pasted.
#[test]
fn no_rust_block_hides_a_line() {
    let is_hidden = |line: &str| line.split_whitespace().next() == Some("#");
    for page in pages() {
        for block in read(&page).blocks.iter().filter(|block| block.info.starts_with("rust")) {
            assert!(!block.code.lines().any(is_hidden), "{page}:{} hides a line", block.line);
        }
    }
}

#[test]
fn no_relative_link_is_dead() {
    let mut dead = Vec::new();
    for page in pages() {
        for link in read(&page).links {
            if !link.contains("://") && !is_alive(&page, &link) {
                dead.push(format!("{page}: {link}"));
            }
        }
    }
    assert!(dead.is_empty(), "these links lead nowhere: {dead:#?}");
}

#[test]
fn a_missing_file_or_heading_counts_as_dead() {
    assert!(is_alive("README.md", "#licence"));
    assert!(is_alive("docs/store.md", "../README.md#licence"));
    assert!(!is_alive("README.md", "#no-such-heading"));
    assert!(!is_alive("docs/store.md", "../README.md#no-such-heading"));
    assert!(!is_alive("docs/store.md", "no-such-page.md"));
}

#[test]
fn the_readme_shows_the_minimal_example_as_it_is() {
    let example = include_str!("../../../../examples/minimal/src/main.rs");
    let readme = include_str!("../../../../README.md");
    assert!(readme.contains(example), "copy the example into the README");
}
