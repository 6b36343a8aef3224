//! The deserializer that makes up values, and notes what it is asked for.

use std::{
    any::type_name,
    hash::{DefaultHasher, Hash, Hasher},
};

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess,
    Visitor,
    value::{Error, StrDeserializer},
};

use super::{Found, Tracer};
use crate::codec::guard::MAX_DEPTH;

/// A tuple that claims to be longer is a trick for reading until the input ends.
const MAX_FIELDS: usize = 1 << 16;
/// For numbers, names, paths, URLs and UUIDs.
const STRINGS: [&str; 5] = ["1", "a", "", "a:a", "00000000-0000-0000-0000-000000000001"];
const BYTES: [&[u8]; 3] = [&[1; 16], &[], &[1; 32]];

pub(super) struct Probe<'a> {
    pub tracer: &'a mut Tracer,
    pub slot: usize,
    /// Whether the run's target is here or below.
    pub is_on_route: bool,
    pub depth: usize,
}

impl<'a> Probe<'a> {
    fn child(&mut self, index: usize) -> Probe<'_> {
        let slot = self.tracer.slots[self.slot].children[index];
        let is_on_route = self.is_on_route && self.tracer.route.contains(&slot);
        Probe { tracer: self.tracer, slot, is_on_route, depth: self.depth + 1 }
    }

    /// The index of the child that leads to the run's target.
    fn way(&self) -> Option<usize> {
        let children = &self.tracer.slots[self.slot].children;
        children.iter().position(|child| self.is_on_route && self.tracer.route.contains(child))
    }

    /// Returns which of so many samples to give.
    fn sample(&mut self, samples: usize) -> usize {
        self.tracer.last_sample = Some(self.slot);
        self.tracer.slots[self.slot].failures % samples
    }

    /// Notes what is at this slot. Fails if an earlier run found something else, as it may for a
    /// type whose shape depends on its values.
    fn expect(&mut self, found: Found, children: usize) -> Result<(), Error> {
        if self.depth > MAX_DEPTH || children > MAX_FIELDS {
            return Err(Error::custom("it has no end"));
        }
        match self.tracer.slots[self.slot].found {
            Found::Nothing => self.tracer.discover(self.slot, found, children),
            known if known == found => {}
            _ => return Err(self.give_up()),
        }
        Ok(())
    }

    fn give_up(&mut self) -> Error {
        self.tracer.slots[self.slot].found = Found::Untraceable;
        self.tracer.last_sample = None;
        Error::custom("it cannot be traced")
    }

    /// Like [`expect`](Self::expect), but moves to the slot at which this type was first met.
    fn enter<'de, V: Visitor<'de>>(
        &mut self,
        found: Found,
        names: &'static [&'static str],
        children: usize,
    ) -> Result<(), Error> {
        let identity = (type_name::<V>(), names, children);
        let first = *self.tracer.known.entry(identity).or_insert(self.slot);
        if first != self.slot {
            self.expect(Found::Same(first), 0)?;
            self.slot = first;
            self.is_on_route = false;
        }
        self.describe::<V>(found, names, children)
    }

    fn describe<'de, V: Visitor<'de>>(
        &mut self,
        found: Found,
        names: &'static [&'static str],
        children: usize,
    ) -> Result<(), Error> {
        let slot = &self.tracer.slots[self.slot];
        if slot.found != Found::Nothing && (slot.visitor, slot.names) != (type_name::<V>(), names) {
            return Err(self.give_up());
        }
        self.expect(found, children)?;
        let slot = &mut self.tracer.slots[self.slot];
        slot.visitor = type_name::<V>();
        slot.names = names;
        slot.size = size_of::<V::Value>();
        slot.align = align_of::<V::Value>();
        Ok(())
    }

    fn visit_fields<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let end = self.tracer.slots[self.slot].children.len();
        let mut fields = Children { probe: self, next: 0, end };
        let value = visitor.visit_seq(&mut fields)?;
        // serde lists aliases among a struct's names, so there may be fewer fields than names.
        let Children { probe: Probe { tracer, slot, .. }, next, .. } = fields;
        let read = tracer.slots[slot].children.len().min(next);
        for unused in tracer.slots[slot].children.split_off(read) {
            tracer.slots[unused].found = Found::Untraceable;
        }
        Ok(value)
    }

    /// A collection is empty, unless the target is in it or the type has refused an empty one.
    fn elements(mut self) -> Children<'a> {
        let is_filled = self.way().is_some() || self.sample(2) == 1;
        let end = if is_filled { self.tracer.slots[self.slot].children.len() } else { 0 };
        Children { probe: self, next: 0, end }
    }

    /// The variant that leads to the target, or else one that is likely to end soon.
    fn choose_variant(&self) -> Option<usize> {
        let slots = &self.tracer.slots;
        let untried = || {
            let contents = slots[self.slot].children.iter().map(|content| &slots[*content]);
            let idle = contents.enumerate().filter(|(_, content)| !content.variant.is_active);
            idle.min_by_key(|(_, content)| content.failures).map(|(index, _)| index)
        };
        self.way().or(slots[self.slot].base_case).or_else(untried)
    }
}

/// One comes first, because `Entity` and `NonZero` refuse zero.
macro_rules! numbers {
    ($($method:ident $visit:ident $type:ident)*) => {$(
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
            self.describe::<V>(Found::Primitive(stringify!($type)), &[], 0)?;
            visitor.$visit([1_i8, 0, 2, 100][self.sample(4)] as $type)
        }
    )*};
}

macro_rules! same_as {
    ($($method:ident $other:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.$other(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Error;

    numbers! {
        deserialize_i8 visit_i8 i8 deserialize_i16 visit_i16 i16 deserialize_i32 visit_i32 i32
        deserialize_i64 visit_i64 i64 deserialize_i128 visit_i128 i128
        deserialize_u8 visit_u8 u8 deserialize_u16 visit_u16 u16 deserialize_u32 visit_u32 u32
        deserialize_u64 visit_u64 u64 deserialize_u128 visit_u128 u128
        deserialize_f32 visit_f32 f32 deserialize_f64 visit_f64 f64
    }

    same_as! {
        deserialize_string deserialize_str
        deserialize_byte_buf deserialize_bytes
        deserialize_identifier deserialize_any
        deserialize_ignored_any deserialize_any
    }

    fn deserialize_any<V: Visitor<'de>>(mut self, _: V) -> Result<V::Value, Error> {
        Err(self.give_up())
    }

    fn deserialize_bool<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Primitive("bool"), &[], 0)?;
        visitor.visit_bool(self.sample(2) == 1)
    }

    fn deserialize_char<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Primitive("char"), &[], 0)?;
        visitor.visit_char(['a', '1'][self.sample(2)])
    }

    fn deserialize_str<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Primitive("String"), &[], 0)?;
        visitor.visit_borrowed_str(STRINGS[self.sample(STRINGS.len())])
    }

    fn deserialize_bytes<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Bytes, &[], 0)?;
        visitor.visit_borrowed_bytes(BYTES[self.sample(BYTES.len())])
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Option, &[], 1)?;
        match self.way() {
            Some(_) => visitor.visit_some(self.child(0)),
            None => visitor.visit_none(),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Record, &[], 0)?;
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Newtype, &[], 1)?;
        visitor.visit_newtype_struct(self.child(0))
    }

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.enter::<V>(Found::List, &[], 1)?;
        visitor.visit_seq(self.elements())
    }

    fn deserialize_map<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Map, &[], 2)?;
        visitor.visit_map(self.elements())
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        mut self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Record, &[], length)?;
        self.visit_fields(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Record, names, names.len())?;
        self.visit_fields(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter::<V>(Found::Enum, names, names.len())?;
        let index = self.choose_variant().ok_or_else(|| Error::custom("it has no value"))?;
        let (slot, content) = (self.slot, self.tracer.slots[self.slot].children[index]);
        self.tracer.slots[slot].name = name;
        self.tracer.chosen.push((slot, index));
        let was_active = std::mem::replace(&mut self.tracer.slots[content].variant.is_active, true);
        let value = visitor.visit_enum(Choice { name: names[index], content: self.child(index) });
        self.tracer.slots[content].variant.is_active = was_active;
        match value {
            Ok(_) => {
                self.tracer.slots[slot].base_case.get_or_insert(index);
            }
            // The run's failure is counted there anyway.
            Err(_) if self.tracer.last_sample == Some(content) => {}
            Err(_) => self.tracer.slots[content].failures += 1,
        }
        value
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// Gives a record's fields, a list's one element, or a map's one key and value.
struct Children<'a> {
    probe: Probe<'a>,
    next: usize,
    end: usize,
}

impl<'de> SeqAccess<'de> for Children<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        if self.next >= self.end.min(self.probe.tracer.slots[self.probe.slot].children.len()) {
            return Ok(None);
        }
        self.next += 1;
        let child = self.probe.child(self.next - 1);
        child.tracer.hold::<S::Value>(child.slot);
        seed.deserialize(child).map(Some)
    }
}

impl<'de> MapAccess<'de> for Children<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.next_element_seed(seed)?.ok_or_else(|| Error::custom("a value has no key"))
    }
}

/// Gives a variant by its name, since its number is one of the things to find out.
struct Choice<'a> {
    name: &'static str,
    content: Probe<'a>,
}

impl<'de, 'a> EnumAccess<'de> for Choice<'a> {
    type Error = Error;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Probe<'a>), Error> {
        let identifier = seed.deserialize(StrDeserializer::new(self.name))?;
        // serde's derive reads a name into an enum of its own, where aliases share a variant.
        let mut hasher = DefaultHasher::new();
        std::mem::discriminant(&identifier).hash(&mut hasher);
        self.content.tracer.slots[self.content.slot].variant.tag = Some(hasher.finish());
        Ok((identifier, self.content))
    }
}

impl<'de> VariantAccess<'de> for Probe<'_> {
    type Error = Error;

    fn unit_variant(mut self) -> Result<(), Error> {
        self.tracer.slots[self.slot].variant.is_unit = true;
        self.expect(Found::Record, 0)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        self.tracer.hold::<S::Value>(self.slot);
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(
        mut self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Record, &[], length)?;
        self.visit_fields(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        mut self,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.describe::<V>(Found::Record, names, names.len())?;
        self.visit_fields(visitor)
    }
}
