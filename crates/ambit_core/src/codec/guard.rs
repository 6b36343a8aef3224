//! Limits on decoding that bincode lacks: nesting, which would overflow the stack, and the number
//! of values, since a sequence of empty ones takes no bytes and could be made endless.
//!
//! [`Guard`] wraps each of serde's decoding traits, and passes everything through but the numbers
//! of variants that have a [`Numbering`].

use std::{any::type_name, cell::Cell, fmt};

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor, value::U32Deserializer,
};

use super::trace::Numbering;

/// How deeply values may nest. Each struct, enum, option and collection is a level.
pub const MAX_DEPTH: usize = 128;

thread_local! {
    /// bincode's entry point takes a type and no seed, so these cannot be arguments.
    static VALUES_LEFT: Cell<usize> = const { Cell::new(0) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static NUMBERINGS: Cell<&'static [Numbering]> = const { Cell::new(&[]) };
}

/// Decodes as a `T`, within the limits.
pub(super) struct Guarded<T>(pub T);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    values: usize,
    depth: usize,
}

impl Limits {
    pub const NONE: Self = Self { values: usize::MAX, depth: usize::MAX };

    /// For so many bytes. The number of values allows for tuples, options and empty markers.
    pub fn for_peer(bytes: usize) -> Self {
        Self { values: bytes.saturating_mul(16).saturating_add(1_024), depth: MAX_DEPTH }
    }
}

/// Call before decoding a [`Guarded`].
pub(super) fn prepare(limits: Limits, numberings: &'static [Numbering]) {
    VALUES_LEFT.set(limits.values);
    DEPTH.set(limits.depth);
    NUMBERINGS.set(numberings);
}

fn spend<E: Error>() -> Result<(), E> {
    let left = VALUES_LEFT.get().checked_sub(1);
    VALUES_LEFT.set(left.ok_or_else(|| E::custom("it has too many empty values"))?);
    Ok(())
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Guarded<T> {
    fn deserialize<D: Deserializer<'de>>(inner: D) -> Result<Self, D::Error> {
        T::deserialize(Guard { inner, depth_left: DEPTH.get(), numbering: None }).map(Self)
    }
}

struct Guard<T> {
    inner: T,
    depth_left: usize,
    /// That of the enum whose variant is about to be read.
    numbering: Option<&'static Numbering>,
}

impl<T> Guard<T> {
    fn wrap<U>(&self, inner: U) -> Guard<U> {
        Guard { inner, depth_left: self.depth_left, numbering: None }
    }

    fn descend<U, E: Error>(&self, inner: U) -> Result<Guard<U>, E> {
        if self.depth_left == 0 {
            return Err(E::custom(format_args!("it nests over {MAX_DEPTH} deep")));
        }
        Ok(Guard { inner, depth_left: self.depth_left - 1, numbering: self.numbering })
    }
}

macro_rules! forward_deserialize {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            let visitor = self.wrap(visitor);
            self.inner.$method($($name,)* visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Guard<D> {
    type Error = D::Error;

    forward_deserialize! {
        deserialize_any() deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_identifier() deserialize_ignored_any()
        deserialize_unit_struct(name: &'static str)
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let is_this = |numbering: &&Numbering| {
            numbering.visitor == type_name::<V>() && numbering.names == variants
        };
        let numbering = NUMBERINGS.get().iter().find(is_this);
        let visitor = Guard { numbering, ..self.wrap(visitor) };
        self.inner.deserialize_enum(name, variants, visitor)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! forward_visit {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        fn $method<E: Error>(self, $($value: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($value)?)
        }
    )*};
}

macro_rules! forward_nested {
    ($($method:ident($bound:ident))*) => {$(
        fn $method<A: $bound<'de>>(self, nested: A) -> Result<V::Value, A::Error> {
            let nested = self.descend::<A, A::Error>(nested)?;
            self.inner.$method(nested)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Guard<V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.inner.expecting(formatter)
    }

    forward_visit! {
        visit_bool(v: bool) visit_char(v: char) visit_f32(v: f32) visit_f64(v: f64)
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_str(v: &str) visit_borrowed_str(v: &'de str) visit_string(v: String)
        visit_bytes(v: &[u8]) visit_borrowed_bytes(v: &'de [u8]) visit_byte_buf(v: Vec<u8>)
        visit_none() visit_unit()
    }

    forward_nested! {
        visit_some(Deserializer)
        visit_newtype_struct(Deserializer)
        visit_seq(SeqAccess)
        visit_map(MapAccess)
        visit_enum(EnumAccess)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Guard<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        spend::<D::Error>()?;
        let deserializer = self.wrap(deserializer);
        self.inner.deserialize(deserializer)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Guard<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.wrap(seed))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Guard<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.wrap(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.wrap(seed))
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for Guard<A> {
    type Error = A::Error;
    type Variant = Guard<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (tag, inner) = match self.numbering {
            None => self.inner.variant_seed(seed)?,
            Some(numbering) => {
                let (written, inner) = self.inner.variant::<u32>()?;
                let Some(read) = numbering.written.iter().position(|number| *number == written)
                else {
                    return Err(Error::custom(format_args!(
                        "variant {written} is skipped or unknown"
                    )));
                };
                (seed.deserialize(U32Deserializer::new(read as u32))?, inner)
            }
        };
        Ok((tag, Guard { inner, depth_left: self.depth_left, numbering: None }))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Guard<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        let seed = self.wrap(seed);
        self.inner.newtype_variant_seed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        let visitor = self.wrap(visitor);
        self.inner.tuple_variant(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        let visitor = self.wrap(visitor);
        self.inner.struct_variant(fields, visitor)
    }
}
