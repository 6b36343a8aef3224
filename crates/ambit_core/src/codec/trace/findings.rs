//! What a finished trace says of a type.

use std::collections::HashMap;

use super::{Found, Slot};
use crate::codec::shape::{Node, Shape, Variant};

/// Whether a type's values hold data that serde leaves out, as with `#[serde(skip)]` on a field.
///
/// serde never mentions such a field, so this is judged by the room that the others leave in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skipped {
    /// The encoded fields fill it.
    Nothing,
    /// There is room, which may be only padding.
    Possibly,
    /// There is more room than padding would take.
    Something,
}

/// An enum whose variants are written with other numbers than they are read by. serde counts skipped
/// variants when it writes, and not when it reads.
#[derive(PartialEq)]
pub(in crate::codec) struct Numbering {
    pub visitor: &'static str,
    pub names: &'static [&'static str],
    /// What each variant is written as, by the number that it is read by.
    pub written: Vec<u32>,
}

#[derive(PartialEq)]
pub(in crate::codec) struct Findings {
    pub shape: Shape,
    pub numberings: Vec<Numbering>,
    /// Whether every variant was seen being written. If not, some of the numbers are guesses.
    pub is_numbered: bool,
    pub skipped: Skipped,
}

struct Summary<'a> {
    slots: &'a [Slot],
    /// Known from tracing another type, for when this one cannot be serialized.
    inherited: &'a [Numbering],
    /// The node of each slot that has one.
    nodes: HashMap<usize, usize>,
    findings: Findings,
}

impl Findings {
    pub(super) fn of(slots: &[Slot], inherited: &[Numbering]) -> Self {
        let findings = Self {
            shape: Shape { nodes: Vec::new() },
            numberings: Vec::new(),
            is_numbered: true,
            skipped: Skipped::Nothing,
        };
        let mut summary = Summary { slots, inherited, nodes: HashMap::new(), findings };
        summary.add(0);
        summary.findings.is_numbered &= summary.findings.shape.is_complete();
        summary.findings
    }
}

impl Summary<'_> {
    /// Returns the index of the slot's node.
    fn add(&mut self, index: usize) -> usize {
        let slot = &self.slots[index];
        self.findings.skipped = self.findings.skipped.max(self.judge_room(slot));
        if let Found::Same(first) = slot.found {
            return self.add(first);
        }
        if let Some(node) = self.nodes.get(&index) {
            return *node;
        }
        let at = self.push(Node::Unknown);
        self.nodes.insert(index, at);
        self.findings.shape.nodes[at] = match slot.found {
            Found::Nothing | Found::Untraceable | Found::Same(_) => Node::Unknown,
            Found::Primitive(name) => Node::Primitive(name.into()),
            Found::Bytes => Node::List(self.push(Node::Primitive("u8".into()))),
            Found::Option => Node::Option(self.add(slot.children[0])),
            Found::List => Node::List(self.add(slot.children[0])),
            Found::Map => Node::Map(self.add(slot.children[0]), self.add(slot.children[1])),
            Found::Newtype | Found::Record => Node::Record {
                names: slot.names.iter().map(|name| name.to_string()).collect(),
                fields: slot.children.iter().map(|field| self.add(*field)).collect(),
            },
            Found::Enum => Node::Enum(self.variants(slot)),
        };
        at
    }

    fn push(&mut self, node: Node) -> usize {
        self.findings.shape.nodes.push(node);
        self.findings.shape.nodes.len() - 1
    }

    fn variants(&mut self, slot: &Slot) -> Vec<Variant> {
        let slots = self.slots;
        let names = Vec::from_iter(slot.names.iter().zip(&slot.children));
        let tag = |content: &usize| slots[*content].variant.tag;
        // A hand-written visitor may read names into something that is no enum.
        let has_tags = slot.children.windows(2).any(|pair| tag(&pair[0]) != tag(&pair[1]));
        let groups = names.chunk_by(|a, b| has_tags && tag(a.1).is_some() && tag(a.1) == tag(b.1));
        let is_same =
            |other: &&Numbering| (other.visitor, other.names) == (slot.visitor, slot.names);
        let inherited = self.inherited.iter().find(is_same);

        let mut variants = Vec::<Variant>::new();
        for aliases in groups {
            let seen =
                aliases.iter().find(|(_, content)| slots[**content].variant.number.is_some());
            self.findings.is_numbered &= seen.is_some();
            let (name, content) = *seen.unwrap_or(&aliases[0]);
            let number = (slots[*content].variant.number)
                .or_else(|| inherited?.written.get(variants.len()).copied())
                .unwrap_or_else(|| variants.last().map_or(0, |last| last.number.saturating_add(1)));
            variants.push(Variant { number, name: name.to_string(), content: self.add(*content) });
        }
        let written = Vec::from_iter(variants.iter().map(|variant| variant.number));
        // A hand-written visitor may well read the numbers that its type writes.
        if is_derived(slot) && written.iter().zip(0..).any(|(written, read)| *written != read) {
            let numbering = Numbering { visitor: slot.visitor, names: slot.names, written };
            self.findings.numberings.push(numbering);
        }
        variants
    }

    fn judge_room(&self, slot: &Slot) -> Skipped {
        let made = match slot.found {
            Found::Same(first) => &self.slots[first],
            _ => slot,
        };
        let made_size = match made.found {
            Found::Nothing | Found::Untraceable => return Skipped::Possibly,
            _ => made.size,
        };
        // `transparent` and `from` put one type in another's place.
        let is_wrapped = !slot.is_std && slot.held_size.is_some_and(|held| held > made_size);
        let least = if is_wrapped { Skipped::Possibly } else { Skipped::Nothing };
        if !is_derived(slot) {
            return least;
        }
        let is_variant = slot.parent.is_some_and(|parent| self.slots[parent].found == Found::Enum);
        let (filled, is_exact) = match slot.found {
            // The visitor of a variant's own fields makes the whole enum.
            Found::Record if is_variant && slot.held_size.is_none() => return least,
            Found::Record => (self.size_of_fields(slot), true),
            Found::Enum => {
                let contents = || slot.children.iter().map(|content| &self.slots[*content]);
                let sizes = contents()
                    .map(|content| content.held_size.or_else(|| self.size_of_fields(content)));
                let largest = sizes.collect::<Option<Vec<_>>>().map(|all| all.into_iter().max());
                let tag = if slot.children.len() > 256 { 2 } else { 1 };
                let filled = largest.map(|largest| largest.unwrap_or(0) + tag);
                // A smaller variant always has room.
                (filled, contents().all(|content| content.variant.is_unit))
            }
            _ => return least,
        };
        match filled {
            Some(filled) if slot.size > filled.next_multiple_of(slot.align) => Skipped::Something,
            Some(filled) if is_exact && slot.size <= filled => least,
            _ => Skipped::Possibly,
        }
    }

    fn size_of_fields(&self, record: &Slot) -> Option<usize> {
        let sizes = record.children.iter().map(|field| self.slots[*field].held_size);
        sizes.sum::<Option<usize>>().filter(|_| record.found == Found::Record)
    }
}

/// Whether serde's derive wrote its visitor. Only then is it known what that does.
fn is_derived(slot: &Slot) -> bool {
    slot.visitor.contains("::__Visitor")
}
