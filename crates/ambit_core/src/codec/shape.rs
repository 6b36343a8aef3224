//! The shape of a serde type, and whether one type reads another's values rightly.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

/// Bounds the work of one comparison, since a peer chooses one of the shapes.
const MAX_STEPS: usize = 200_000;

/// A type's fields, variants and primitives, without the names of the Rust types.
///
/// Stored worlds hold shapes, so every later release must read this encoding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// The first is the type itself. They refer to each other by index, so a type may hold itself.
    pub(super) nodes: Vec<Node>,
}

/// One part of a [`Shape`]. The numbers in it are the indices of other nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Node {
    /// A part that could not be traced. It matches anything.
    Unknown,
    /// A number, `bool`, `char` or `String`, by its name in Rust.
    Primitive(String),
    /// An `Option`.
    Option(usize),
    /// A sequence of any length.
    List(usize),
    /// Keys and values.
    Map(usize, usize),
    /// A struct, a tuple or a unit. A tuple has no names, and aliases make more names than fields.
    Record {
        /// The fields' names and aliases.
        names: Vec<String>,
        /// In the order in which they are encoded.
        fields: Vec<usize>,
    },
    /// The variants that can be encoded.
    Enum(Vec<Variant>),
}

/// One variant of a [`Node::Enum`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    /// What stands for it in the bytes.
    pub number: u32,
    /// Its name in Rust, unless serde renames it.
    pub name: String,
    /// The node of what it holds.
    pub content: usize,
}

/// Which changes to a type are let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tolerance {
    /// None, as between a server and its clients.
    Exact,
    /// New names, and variants that only the reader has, as between a store and a later build.
    Readable,
}

impl Shape {
    /// The node at `index`, where 0 is the type itself.
    pub fn part(&self, index: usize) -> &Node {
        self.nodes.get(index).unwrap_or(&Node::Unknown)
    }

    /// Whether every part of the type could be traced.
    pub fn is_complete(&self) -> bool {
        !self.nodes.contains(&Node::Unknown)
    }

    /// The first reason why a type of the shape `reader` would misread values of this one. `places`
    /// says where each of the two is, such as "in the store" and "in the game".
    pub fn difference(
        &self,
        reader: &Self,
        tolerance: Tolerance,
        places: [&str; 2],
    ) -> Option<String> {
        let comparison = Comparison {
            shapes: [self, reader],
            tolerance,
            places,
            open: VecDeque::from([(String::new(), [0, 0])]),
            met: HashSet::new(),
        };
        comparison.run().err()
    }

    /// Looks through records of one field, which are encoded as that field.
    fn node(&self, mut index: usize) -> &Node {
        for _ in 0..super::guard::MAX_DEPTH {
            let Some(node) = self.nodes.get(index) else { break };
            match node.only_field() {
                Some(field) => index = field,
                None => return node,
            }
        }
        &Node::Unknown
    }
}

/// A peer chooses these names, and they may end up in a log.
fn printable(name: &str) -> String {
    name.escape_debug().take(60).collect()
}

impl Node {
    /// Roughly the work of comparing it.
    fn size(&self) -> usize {
        match self {
            Self::Record { names, fields } => 1 + names.len() + fields.len(),
            Self::Enum(variants) => 1 + variants.len(),
            _ => 1,
        }
    }

    fn only_field(&self) -> Option<usize> {
        match self {
            Self::Record { fields, .. } if fields.len() == 1 => Some(fields[0]),
            _ => None,
        }
    }

    fn description(&self) -> String {
        match self {
            Self::Unknown => "unknown".into(),
            Self::Primitive(name) => format!("`{}`", printable(name)),
            Self::Option(_) => "an option".into(),
            Self::List(_) => "a list".into(),
            Self::Map(..) => "a map".into(),
            Self::Record { fields, .. } if fields.is_empty() => "empty".into(),
            Self::Record { names, fields } if names.is_empty() => {
                format!("a tuple of {}", fields.len())
            }
            Self::Record { names, .. } => {
                let names = Vec::from_iter(names.iter().take(20).map(|name| printable(name)));
                format!("`{{ {} }}`", names.join(", "))
            }
            Self::Enum(_) => "an enum".into(),
        }
    }
}

/// Walks two shapes side by side. Each pair has the writer's first and the reader's second.
struct Comparison<'a> {
    shapes: [&'a Shape; 2],
    tolerance: Tolerance,
    places: [&'a str; 2],
    /// The pairs of nodes still to compare, each with the path to it.
    open: VecDeque<(String, [usize; 2])>,
    met: HashSet<[usize; 2]>,
}

impl Comparison<'_> {
    fn run(mut self) -> Result<(), String> {
        let mut steps = 0;
        while let Some((path, pair)) = self.open.pop_front() {
            let [written, read] = match [0, 1].map(|side| self.shapes[side].nodes.get(pair[side])) {
                // These have names to compare, so they are not looked through.
                [Some(written), Some(read)]
                    if written.only_field().and(read.only_field()).is_some() =>
                {
                    [written, read]
                }
                _ => [0, 1].map(|side| self.shapes[side].node(pair[side])),
            };
            steps += written.size() + read.size();
            if steps > MAX_STEPS {
                return Err("the two are too large to compare".into());
            }
            self.compare(&path, written, read)?;
        }
        Ok(())
    }

    fn descend(&mut self, path: &str, step: &str, pair: [usize; 2]) {
        if self.met.insert(pair) {
            let path = match (path, step) {
                ("", _) => printable(step),
                // A recursive type's paths can be as long as a peer likes.
                _ if step.is_empty() || path.len() > 200 => path.into(),
                _ => format!("{path}.{}", printable(step)),
            };
            self.open.push_back((path, pair));
        }
    }

    fn compare(&mut self, path: &str, written: &Node, read: &Node) -> Result<(), String> {
        match (written, read) {
            (Node::Unknown, _) | (_, Node::Unknown) => {}
            (Node::Primitive(ours), Node::Primitive(theirs)) if ours == theirs => {}
            (Node::Option(ours), Node::Option(theirs)) | (Node::List(ours), Node::List(theirs)) => {
                self.descend(path, "", [*ours, *theirs]);
            }
            (Node::Map(our_key, our_value), Node::Map(their_key, their_value)) => {
                self.descend(path, "key", [*our_key, *their_key]);
                self.descend(path, "value", [*our_value, *their_value]);
            }
            (
                Node::Record { names: our_names, fields: ours },
                Node::Record { names: their_names, fields: theirs },
            ) if ours.len() == theirs.len()
                && self.names_agree(our_names, their_names, ours.len()) =>
            {
                for (index, (our_field, their_field)) in ours.iter().zip(theirs).enumerate() {
                    let name = our_names.get(index).filter(|_| our_names.len() == ours.len());
                    let step = name.cloned().unwrap_or_else(|| index.to_string());
                    self.descend(path, &step, [*our_field, *their_field]);
                }
            }
            (Node::Enum(ours), Node::Enum(theirs)) => self.compare_variants(path, ours, theirs)?,
            _ => {
                let subject = if path.is_empty() { "it".into() } else { format!("`{path}`") };
                let [here, there] = self.places;
                let (written, read) = (written.description(), read.description());
                return Err(format!("{subject} is {written} {here} and {read} {there}"));
            }
        }
        Ok(())
    }

    /// A name that only one side has is a renaming. One that both have must not have moved.
    fn names_agree(&self, ours: &[String], theirs: &[String], fields: usize) -> bool {
        if self.tolerance == Tolerance::Exact {
            return ours == theirs;
        }
        if ours.len() == fields && theirs.len() == fields {
            return ours
                .iter()
                .zip(theirs)
                .all(|(our, their)| our == their || !theirs.contains(our));
        }
        // With aliases the names do not line up with the fields, so only their order can tell.
        let shared = ours.iter().filter(|name| theirs.contains(name));
        shared.eq(theirs.iter().filter(|name| ours.contains(name)))
    }

    fn compare_variants(
        &mut self,
        path: &str,
        ours: &[Variant],
        theirs: &[Variant],
    ) -> Result<(), String> {
        let [here, there] = self.places;
        let subject = |variant: &Variant| match path {
            "" => format!("variant `{}`", printable(&variant.name)),
            _ => format!("variant `{}` of `{path}`", printable(&variant.name)),
        };
        let is_exact = self.tolerance == Tolerance::Exact;
        for our in ours {
            let namesake = theirs.iter().find(|their| their.name == our.name);
            let renamed = || {
                let is_new = |their: &Variant| ours.iter().all(|other| other.name != their.name);
                theirs.iter().find(|their| !is_exact && their.number == our.number && is_new(their))
            };
            let Some(their) = namesake.or_else(renamed) else {
                return Err(format!("{} is {here} and not {there}", subject(our)));
            };
            if their.number != our.number {
                let [from, to] = [our, their].map(|variant| u64::from(variant.number) + 1);
                return Err(format!("{} is number {from} {here} and {to} {there}", subject(our)));
            }
            self.descend(path, &our.name, [our.content, their.content]);
        }
        if is_exact && theirs.len() > ours.len() {
            let is_extra = |their: &&Variant| ours.iter().all(|our| our.name != their.name);
            let extra = theirs.iter().find(is_extra).unwrap_or(&theirs[ours.len()]);
            return Err(format!("{} is {there} and not {here}", subject(extra)));
        }
        Ok(())
    }
}
