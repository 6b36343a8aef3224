//! A deserializer that takes a value whose meaning is plain, however it is spelled.
//!
//! It wraps TOML's own, and tells each visitor what the game's type has asked for.

use std::fmt;

use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::text::narrow;

type Names = &'static [&'static str];

#[derive(Clone, Copy)]
enum Wanted {
    Any,
    Bool,
    Integer,
    Float,
    Struct(Names),
    Enum(Names),
    /// A field's or a variant's.
    Name(Names),
}

pub(super) struct Lenient<T>(T, Wanted);

impl<T> Lenient<T> {
    pub fn new(inner: T) -> Self {
        Self(inner, Wanted::Any)
    }
}

/// What is left of a name without its case, the marks between its words, and a full stop.
pub(super) fn fold(name: &str) -> String {
    let name = String::from_iter(name.chars().map(narrow)).to_lowercase();
    let name = name.trim().trim_end_matches('.');
    // At either end, a `-` may be a sign.
    let is_separator = |at: usize, letter: char| {
        matches!(letter, '_' | '-' | ' ') && at > 0 && at + 1 < name.len()
    };
    let letters = name.char_indices().filter(|&(at, letter)| !is_separator(at, letter));
    letters.map(|(_, letter)| letter).collect()
}

/// The one name that `typed` can mean, if it is not exactly one of them.
fn respell(typed: &str, names: Names) -> Option<&'static str> {
    if names.contains(&typed) {
        return None;
    }
    let typed = fold(typed);
    let mut alike = names.iter().copied().filter(|name| fold(name) == typed);
    alike.next().filter(|_| alike.next().is_none())
}

/// What a string stands for, where something else is wanted.
enum Meaning {
    Name(&'static str),
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
}

impl Meaning {
    fn of(text: &str, wanted: Wanted) -> Option<Self> {
        match wanted {
            Wanted::Name(names) => respell(text, names).map(Self::Name),
            Wanted::Bool => fold(text).parse().ok().map(Self::Bool),
            Wanted::Integer | Wanted::Float => {
                let text = String::from_iter(text.trim().chars().map(narrow));
                let signed = text.parse().map(Self::Signed);
                let integer = signed.or_else(|_| text.parse().map(Self::Unsigned));
                integer.or_else(|_| text.parse().map(Self::Float)).ok()
            }
            Wanted::Any | Wanted::Struct(_) | Wanted::Enum(_) => None,
        }
    }

    fn visit<'de, V: Visitor<'de>, E: de::Error>(self, visitor: Lenient<V>) -> Result<V::Value, E> {
        match self {
            Self::Name(name) => visitor.0.visit_borrowed_str(name),
            Self::Bool(truth) => visitor.visit_bool(truth),
            Self::Signed(number) => visitor.visit_i64(number),
            Self::Unsigned(number) => visitor.visit_u64(number),
            Self::Float(number) => visitor.visit_f64(number),
        }
    }
}

/// Forwards each method, with a visitor that knows what is wanted.
macro_rules! forward_wanting {
    ($wanted:expr => $($method:ident($($argument:ident: $kind:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(
            self,
            $($argument: $kind,)*
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            self.0.$method($($argument,)* Lenient(visitor, $wanted))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Lenient<D> {
    type Error = D::Error;

    forward_wanting!(Wanted::Bool => deserialize_bool());
    forward_wanting!(Wanted::Float => deserialize_f32() deserialize_f64());
    forward_wanting!(Wanted::Integer =>
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
    );
    forward_wanting!(Wanted::Struct(fields) => deserialize_struct(name: &'static str, fields: Names));
    forward_wanting!(Wanted::Enum(words) => deserialize_enum(name: &'static str, words: Names));
    forward_wanting!(Wanted::Any =>
        deserialize_any() deserialize_ignored_any() deserialize_option() deserialize_unit()
        deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_seq() deserialize_map()
        deserialize_unit_struct(name: &'static str) deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(length: usize) deserialize_tuple_struct(name: &'static str, length: usize)
    );

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_identifier(Lenient(visitor, self.1))
    }
}

macro_rules! forward_visits {
    ($($method:ident($kind:ty))*) => {$(
        fn $method<E: de::Error>(self, value: $kind) -> Result<V::Value, E> {
            self.0.$method(value)
        }
    )*};
}

/// It has only the methods that TOML's values call for.
impl<'de, V: Visitor<'de>> Visitor<'de> for Lenient<V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.expecting(formatter)
    }

    forward_visits!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128));

    /// serde takes `40` for either kind of number, and `40.0` for only one.
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<V::Value, E> {
        let is_whole = number.fract() == 0.0 && number.abs() < 1e15;
        if is_whole && !matches!(self.1, Wanted::Float) {
            self.0.visit_i64(number as i64)
        } else {
            self.0.visit_f64(number)
        }
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<V::Value, E> {
        match Meaning::of(text, self.1) {
            Some(meaning) => meaning.visit(self),
            None => self.0.visit_str(text),
        }
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<V::Value, E> {
        match Meaning::of(text, self.1) {
            Some(meaning) => meaning.visit(self),
            None => self.0.visit_borrowed_str(text),
        }
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(Lenient::new(inner))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.0.visit_newtype_struct(Lenient::new(inner))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        // serde would fill the fields in the order of their declaration, which the file cannot show.
        if let Wanted::Struct(fields) = self.1 {
            return Err(de::Error::custom(format!(
                "this is a list where one table is wanted; head a table with single brackets, and \
                 give each value its key, of {}",
                fields.join(", ")
            )));
        }
        self.0.visit_seq(Lenient::new(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        let keys =
            if let Wanted::Struct(names) = self.1 { Wanted::Name(names) } else { Wanted::Any };
        self.0.visit_map(Lenient(entries, keys))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        let name = if let Wanted::Enum(names) = self.1 { Wanted::Name(names) } else { Wanted::Any };
        self.0.visit_enum(Lenient(variant, name))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Lenient<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Lenient(inner, self.1))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Lenient::new(seed))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(Lenient(seed, self.1))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Lenient::new(seed))
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for Lenient<A> {
    type Error = A::Error;
    type Variant = Lenient<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, contents) = self.0.variant_seed(Lenient(seed, self.1))?;
        Ok((name, Lenient::new(contents)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Lenient::new(seed))
    }

    forward_wanting!(Wanted::Any => tuple_variant(length: usize));
    forward_wanting!(Wanted::Struct(fields) => struct_variant(fields: Names));
}
