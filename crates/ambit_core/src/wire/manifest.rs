//! What both sides must agree on before any value can be understood.

use serde::{Deserialize, Serialize};

use crate::codec::{self, Shape, Tolerance};

/// More differences than this would not be read.
const MAX_DIFFERENCES: usize = 10;
/// How much of a hello may be shapes. The types past that are compared by fingerprint alone.
const MAX_SHAPE_BYTES: usize = 32 << 10;

/// The names of a game's types, each list in the order of its kinds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are named for what they list")]
pub struct Manifest {
    pub components: Vec<String>,
    pub actions: Vec<String>,
    pub server_messages: Vec<String>,
    pub client_messages: Vec<String>,
    pub inputs: Vec<String>,
    pub presses: Vec<String>,
    pub predicted: Vec<String>,
    pub interpolated: Vec<String>,
    /// The name and fingerprint of each piece of shared data, sorted.
    pub shared: Vec<(String, u64)>,
    /// One for each name in the first six lists, in their order.
    pub shapes: Vec<ListedShape>,
}

/// What a manifest says of one type's shape.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListedShape {
    /// The type has a codec of its own.
    Custom,
    /// The shape itself, so that a refusal can say what differs.
    Whole(Shape),
    /// Its fingerprint, if there is no room for more.
    Fingerprint(u64),
}

impl ListedShape {
    /// Lists these shapes, with `None` for a type that serde does not encode.
    pub fn list<'a>(shapes: impl Iterator<Item = Option<&'a Shape>>) -> Vec<Self> {
        let mut room = MAX_SHAPE_BYTES;
        let listed = |shape: Option<&Shape>| {
            let Some(shape) = shape else { return Self::Custom };
            let bytes = encode(shape);
            let Some(left) = room.checked_sub(bytes.len()) else {
                return Self::Fingerprint(codec::fingerprint(&bytes));
            };
            room = left;
            Self::Whole(shape.clone())
        };
        shapes.map(listed).collect()
    }

    fn fingerprint(&self) -> Option<u64> {
        match self {
            Self::Custom => None,
            Self::Whole(shape) => Some(codec::fingerprint(&encode(shape))),
            Self::Fingerprint(fingerprint) => Some(*fingerprint),
        }
    }

    fn difference(&self, other: &Self, [here, there]: [&str; 2]) -> Option<String> {
        match (self, other) {
            _ if self == other => None,
            (Self::Whole(ours), Self::Whole(theirs)) => {
                ours.difference(theirs, Tolerance::Exact, [here, there])
            }
            (Self::Custom, _) => Some(format!("it has a codec of its own only {here}")),
            (_, Self::Custom) => Some(format!("it has a codec of its own only {there}")),
            _ => (self.fingerprint() != other.fingerprint())
                .then(|| "its fields or variants are not the same".into()),
        }
    }
}

fn encode(shape: &Shape) -> Vec<u8> {
    codec::encode(shape).expect("it is strings and numbers")
}

impl Manifest {
    /// How `client` differs from this, the server's, with the cures.
    pub fn difference(&self, client: &Self) -> Option<String> {
        self.difference_between(client, ["on the server", "on the client"])
    }

    /// Like [`difference`](Self::difference). `places` says where this one is, and where the other.
    pub fn difference_between(&self, other: &Self, places: [&str; 2]) -> Option<String> {
        let mut found = Vec::new();
        for ((call, ours), (_, theirs)) in self.lists().into_iter().zip(other.lists()) {
            found.extend(differences(call, ours, theirs, places));
        }
        // The shapes line up only if the names do.
        if found.is_empty() {
            let names = self.lists().into_iter().flat_map(|(_, names)| names);
            for (name, (ours, theirs)) in names.zip(self.shapes.iter().zip(&other.shapes)) {
                if let Some(difference) = ours.difference(theirs, places) {
                    found.push(format!(
                        "`{name}` differs: {difference}; build both from the same definition of it"
                    ));
                }
            }
        }
        let names = |manifest: &Self| -> Vec<String> {
            manifest.shared.iter().map(|(name, _)| name.clone()).collect()
        };
        found.extend(differences("share", &names(self), &names(other), places));
        for ours @ (name, _) in &self.shared {
            if other.shared.iter().any(|theirs| theirs.0 == *name) && !other.shared.contains(ours) {
                found.push(format!(
                    "shared data `{name}` differs; pass the same value to `share` on both"
                ));
            }
        }
        found.truncate(MAX_DIFFERENCES);
        (!found.is_empty()).then(|| found.join(". "))
    }

    /// Each with the call that adds to it.
    fn lists(&self) -> [(&'static str, &[String]); 8] {
        [
            ("replicate", &self.components),
            ("add_action", &self.actions),
            ("add_server_message", &self.server_messages),
            ("add_client_message", &self.client_messages),
            ("add_input", &self.inputs),
            ("add_press", &self.presses),
            ("predict", &self.predicted),
            ("interpolate", &self.interpolated),
        ]
    }
}

/// The names under which a manifest lists these types. A path starts with the name of its binary, so
/// each keeps only as much of it as sets it apart from other types of the same name.
pub fn listed_names(full: &[&str]) -> Vec<String> {
    let bare = Vec::from_iter(full.iter().map(|name| shortened(name, 1)));
    let listed = |(name, own): (&&str, &String)| {
        let namesakes =
            full.iter().zip(&bare).filter(|(other, bare)| *bare == own && *other != name);
        let namesakes = Vec::from_iter(namesakes.map(|(other, _)| *other));
        let is_unique = |segments: &usize| {
            let short = shortened(name, *segments);
            namesakes.iter().all(|other| shortened(other, *segments) != short)
        };
        (1..name.len()).find(is_unique).map_or(name.to_string(), |kept| shortened(name, kept))
    };
    full.iter().zip(&bare).map(listed).collect()
}

/// Keeps the last `segments` of each path in a type's name.
fn shortened(name: &str, segments: usize) -> String {
    let is_in_path = |character: char| character.is_alphanumeric() || "_:{}".contains(character);
    let last_segments = |path: &str| {
        let start = path.rmatch_indices("::").nth(segments - 1).map_or(0, |(at, _)| at + 2);
        path[start..].to_string()
    };
    name.split_inclusive(|character| !is_in_path(character)).map(last_segments).collect()
}

fn differences(
    call: &str,
    ours: &[String],
    theirs: &[String],
    [here, there]: [&str; 2],
) -> Vec<String> {
    if ours == theirs {
        return Vec::new();
    }
    // A client chooses these names, and they may end up in the server's log.
    let shown = |name: &String| name.escape_debug().take(200).collect::<String>();
    let only = |place: &str, these: &[String], those: &[String]| -> Vec<String> {
        let missing = these.iter().filter(|name| !those.contains(name)).take(MAX_DIFFERENCES);
        let is_missing =
            |short: &str| missing.clone().any(|name| name.rsplit("::").next() == Some(short));
        // A game never registers these two by name.
        let lacks_motion = is_missing("Motion") && is_missing("Pose");
        missing
            .map(|name| {
                let is_motion =
                    lacks_motion && matches!(name.rsplit("::").next(), Some("Motion" | "Pose"));
                let call = if is_motion { "replicate_motion" } else { call };
                format!(
                    "`{}` is registered only {place}; call `{call}` for it on both",
                    shown(name)
                )
            })
            .collect()
    };
    // What is left of a path may still be a binary's name, so paths count only if they show a swap.
    let clashes = |(our, their): &(&String, &String)| {
        let has_moved = our != their && (theirs.contains(our) || ours.contains(their));
        has_moved || shortened(our, 1) != shortened(their, 1)
    };
    let clash = ours.iter().zip(theirs).find(clashes);
    if clash.is_none() && ours.len() == theirs.len() {
        return Vec::new();
    }
    let mut found = [only(here, ours, theirs), only(there, theirs, ours)].concat();
    if found.is_empty() {
        let (our, their) = clash.unzip();
        let [our, their] = [our, their].map(|name| name.map(shown).unwrap_or_default());
        found.push(format!(
            "`{our}` is registered {here} where `{their}` is {there}; \
             call `{call}` in the same order on both"
        ));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::Schema;

    fn difference(server: &[&str], client: &[&str]) -> Option<String> {
        let manifest = |names| Manifest { components: listed_names(names), ..Manifest::default() };
        manifest(server).difference(&manifest(client))
    }

    #[test]
    fn types_of_one_name_are_told_apart_without_their_binarys_name() {
        let server = ["server::Status", "server::door::Status", "lib::Of<server::door::Status>"];
        let client = ["client::Status", "client::door::Status", "lib::Of<client::door::Status>"];
        assert_eq!(listed_names(&server), ["server::Status", "door::Status", "Of<Status>"]);
        assert_eq!(difference(&server, &client), None);
        assert!(difference(&server, &[client[1], client[0], client[2]]).is_some());
        assert!(difference(&server, &client[1..]).is_some());
    }

    #[test]
    fn shapes_that_do_not_fit_a_hello_are_still_compared() {
        let manifest = |last: &'static Schema| {
            let many = std::iter::repeat_n(Schema::of::<std::net::SocketAddr>(), 1_999);
            let shapes = ListedShape::list(many.chain([last]).map(|schema| Some(schema.shape())));
            Manifest { components: vec!["A".into(); 2_000], shapes, ..Manifest::default() }
        };
        let server = manifest(Schema::of::<[u8; 32]>());
        assert!(codec::encode(&server).unwrap().len() < 2 * MAX_SHAPE_BYTES);
        assert_eq!(server.difference(&server), None);
        assert!(server.difference(&manifest(Schema::of::<[i8; 32]>())).is_some());
    }
}
