//! The libraries' imports run one way. These tests read their source.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

const LIBRARIES: [&str; 8] = [
    "ambit_core",
    "bevy_ambit",
    "bevy_ambit_aeronet",
    "bevy_ambit_cluster",
    "bevy_ambit_overlay",
    "bevy_ambit_store",
    "bevy_ambit_testing",
    "bevy_ambit_web",
];

/// `bevy_ambit`'s layers, lowest first, as docs/architecture.md shows them.
const LAYERS: [&str; 12] = [
    "shared",
    "io",
    "connection",
    "replication",
    "motion",
    "interpolation",
    "message",
    "authority",
    "action",
    "prediction",
    "durability",
    "sharding",
];

/// Its modules that only a game calls. No layer may import them.
const FACADES: [&str; 7] =
    ["diagnostics", "file", "inspect", "plugins", "registration", "ticks", "transport"];

/// One source file, without its comments and its tests.
struct Source {
    /// The path of its module. It is empty for the crate's root.
    module: Vec<String>,
    code: String,
}

impl Source {
    fn new(module: &[&str], text: &str) -> Self {
        let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
        let lines = before_tests.lines().filter(|line| !line.trim_start().starts_with("//"));
        Self {
            module: module.iter().map(ToString::to_string).collect(),
            code: Vec::from_iter(lines).join("\n"),
        }
    }

    /// Every path that starts with `crate`, `self` or `super`, as it would be written from the crate's root.
    fn paths(&self) -> Vec<Vec<String>> {
        let mut found = Vec::new();
        for start in ["crate::", "self::", "super::"] {
            for (at, _) in self.code.match_indices(start) {
                if !self.code[..at].ends_with(|before: char| is_in_name(before) || before == ':') {
                    expand(&mut &self.code[at..], self.module.clone(), &mut found);
                }
            }
        }
        found
    }
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Reads a path or a tree of paths off the front of `text`.
fn expand(text: &mut &str, mut path: Vec<String>, found: &mut Vec<Vec<String>>) {
    loop {
        *text = text.trim_start();
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest;
            while !text.trim_start().starts_with('}') {
                expand(text, path.clone(), found);
                *text = text
                    .trim_start_matches(|next| next != ',' && next != '}')
                    .trim_start_matches(',');
            }
            *text = &text.trim_start()[1..];
            return;
        }
        let (name, rest) = text.split_at(text.find(|next| !is_in_name(next)).unwrap_or(text.len()));
        match name {
            "crate" => path.clear(),
            "super" => _ = path.pop(),
            "self" | "" => {}
            name => path.push(name.into()),
        }
        *text = rest;
        match rest.strip_prefix("::") {
            Some(rest) => *text = rest,
            None => return found.push(path),
        }
    }
}

fn sources_of(library: &str) -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates").join(library).join("src");
    let (mut sources, mut open) = (Vec::new(), vec![root.clone()]);
    while let Some(path) = open.pop() {
        if path.is_dir() {
            open.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let relative: PathBuf = path.strip_prefix(&root).unwrap().with_extension("");
        let names = relative.iter().map(|name| name.to_str().unwrap());
        let module = Vec::from_iter(names.filter(|name| !["lib", "mod"].contains(name)));
        if path.extension().is_some_and(|extension| extension == "rs")
            && !module.iter().any(|name| name.ends_with("tests"))
        {
            sources
                .push(Source::new(&module, &fs::read_to_string(&path).unwrap().replace('\r', "")));
        }
    }
    sources
}

/// The other top-level modules that each one imports. An item that the root re-exports counts as its own module's.
fn imports(sources: &[Source]) -> BTreeMap<String, BTreeSet<String>> {
    let mut imports = BTreeMap::from_iter(
        sources.iter().filter_map(|source| Some((source.module.first()?.clone(), BTreeSet::new()))),
    );
    let mut homes =
        BTreeMap::from_iter(imports.keys().map(|module| (module.clone(), module.clone())));
    for path in sources.iter().filter(|source| source.module.is_empty()).flat_map(Source::paths) {
        if let [module, .., item] = &path[..] {
            homes.entry(item.clone()).or_insert(module.clone());
        }
    }
    for source in sources {
        let Some(own) = source.module.first() else { continue };
        for path in source.paths() {
            if let Some(home) = path.first().and_then(|first| homes.get(first))
                && home != own
            {
                imports.entry(own.clone()).or_default().insert(home.clone());
            }
        }
    }
    imports
}

/// The modules that are in a circle of imports, or import one.
fn entangled(mut imports: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    while let Some(lowest) =
        imports.iter().find(|(_, used)| used.is_empty()).map(|(module, _)| module.clone())
    {
        imports.remove(&lowest);
        for used in imports.values_mut() {
            used.remove(&lowest);
        }
    }
    imports.into_keys().collect()
}

#[test]
fn a_circle_is_found_through_trees_of_paths_and_the_roots_re_exports() {
    let sources = [
        Source::new(&[], "pub use self::{c::{deep::Item}, d::Other};"),
        Source::new(&["a"], "use crate::{\n    b::{x as y, z::*},\n    d,\n};"),
        Source::new(&["b", "inner"], "fn f() -> super::super::Item { todo!() }"),
        Source::new(&["c"], "use crate::a;"),
        Source::new(&["d"], "// use crate::a;\n#[cfg(test)]\nmod tests { use crate::a; }"),
    ];
    assert_eq!(entangled(imports(&sources)), ["a", "b", "c"]);
}

#[test]
fn no_library_has_a_circle_among_its_top_level_modules() {
    for library in LIBRARIES {
        let imports = imports(&sources_of(library));
        assert!(imports.values().any(|used| !used.is_empty()), "no import was read in {library}");
        assert_eq!(entangled(imports.clone()), [""; 0], "{library} has a circle: {imports:#?}");
    }
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    for (module, used) in imports(&sources_of("bevy_ambit")) {
        let Some(height) = LAYERS.iter().position(|layer| *layer == module) else {
            assert!(
                FACADES.contains(&module.as_str()),
                "give `{module}` its place among the layers"
            );
            continue;
        };
        for other in used {
            assert!(
                LAYERS[..height].contains(&other.as_str()),
                "`{module}` imports `{other}`, which is not below it"
            );
        }
    }
}

#[test]
fn only_the_connection_layer_uses_renet() {
    for Source { module, code } in sources_of("bevy_ambit") {
        let uses_renet = code.contains("bevy_renet");
        assert!(!uses_renet || module[0] == "connection", "{module:?} uses renet");
    }
}

/// That would hide a system from the tests of their order.
#[test]
fn no_system_is_declared_ambiguous_with_all_others() {
    for Source { module, code } in LIBRARIES.into_iter().flat_map(sources_of) {
        assert!(!code.contains("ambiguous_with_all"), "in {module:?}");
    }
}
