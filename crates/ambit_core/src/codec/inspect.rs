//! A serializer that writes nothing, and notes what bincode passes over.

use std::any::type_name;

use serde::{
    Serialize, Serializer,
    de::value::Error,
    ser::{self, Error as _},
};

use super::CodecError;

/// A variant, as serializing it describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Written {
    /// The enum's name.
    pub of: &'static str,
    pub name: &'static str,
    pub number: u32,
}

/// Fails if the value leaves out a field that its reader expects. The reader would take the next
/// field's bytes for it, and need not notice.
pub(super) fn check_fields<T: Serialize>(value: &T) -> Result<(), CodecError> {
    value.serialize(&mut Inspector::default()).map_err(|error| CodecError(error.to_string()))
}

/// The variants in a value, in the order in which they are written.
pub(super) fn variants<T: Serialize>(value: &T) -> Vec<Written> {
    let mut inspector = Inspector { variants: Some(Vec::new()), ..Inspector::default() };
    // Those before an error still tell their numbers.
    _ = value.serialize(&mut inspector);
    inspector.variants.unwrap_or_default()
}

/// Whether a value holds no NaN and no infinity.
pub fn is_finite<T: Serialize>(value: &T) -> bool {
    let mut inspector = Inspector::default();
    value.serialize(&mut inspector).is_ok() && !inspector.has_non_finite
}

/// Whether a value has a `Part` anywhere in it that serde reaches.
pub fn holds<Part, T: Serialize>(value: &T) -> bool {
    let mut inspector = Inspector { sought: Some(type_name::<Part>()), ..Inspector::default() };
    _ = inspector.visit(value);
    inspector.has_sought
}

#[derive(Default)]
struct Inspector {
    /// `None` if they are not wanted.
    variants: Option<Vec<Written>>,
    has_non_finite: bool,
    /// The name of a type to look for. serde's values need not be `'static`, so they have no id.
    sought: Option<&'static str>,
    has_sought: bool,
}

impl Inspector {
    #[inline]
    fn visit<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        if let Some(sought) = self.sought {
            self.has_sought |= type_name::<T>().trim_start_matches('&') == sought;
        }
        value.serialize(self)
    }

    #[inline]
    fn note(&mut self, of: &'static str, number: u32, name: &'static str) -> &mut Self {
        if let Some(variants) = &mut self.variants {
            variants.push(Written { of, name, number });
        }
        self
    }
}

macro_rules! ignore {
    ($($method:ident($($type:ty),*))*) => {$(
        #[inline]
        fn $method(self, $(_: $type),*) -> Result<(), Error> {
            Ok(())
        }
    )*};
}

macro_rules! open {
    ($($method:ident($($type:ty),*))*) => {$(
        #[inline]
        fn $method(self, $(_: $type),*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

macro_rules! open_variant {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method(self, of: &'static str, number: u32, name: &'static str, _: usize) -> Result<Self, Error> {
            Ok(self.note(of, number, name))
        }
    )*};
}

impl Serializer for &mut Inspector {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    ignore! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_char(char)
        serialize_str(&str) serialize_bytes(&[u8])
        serialize_none() serialize_unit() serialize_unit_struct(&'static str)
    }

    open! {
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(&'static str, usize) serialize_struct(&'static str, usize)
    }

    open_variant! { serialize_tuple_variant serialize_struct_variant }

    #[inline]
    fn serialize_f32(self, number: f32) -> Result<(), Error> {
        self.serialize_f64(number.into())
    }

    #[inline]
    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        self.has_non_finite |= !number.is_finite();
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.visit(value)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.visit(value)
    }

    #[inline]
    fn serialize_unit_variant(
        self,
        of: &'static str,
        number: u32,
        name: &'static str,
    ) -> Result<(), Error> {
        self.note(of, number, name);
        Ok(())
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        of: &'static str,
        number: u32,
        name: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.note(of, number, name).visit(value)
    }

    fn collect_str<T: std::fmt::Display + ?Sized>(self, _: &T) -> Result<(), Error> {
        Ok(())
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! compound {
    ($($trait:ident { $($method:ident($($name:ty)?))* $(; $skip:ident)? })*) => {$(
        impl ser::$trait for &mut Inspector {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Error> {
                self.visit(value)
            })*

            $(fn $skip(&mut self, name: &'static str) -> Result<(), Error> {
                Err(Error::custom(format_args!("`skip_serializing_if` leaves out its field `{name}`")))
            })?

            #[inline]
            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )*};
}

compound! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(&'static str); skip_field }
    SerializeStructVariant { serialize_field(&'static str); skip_field }
}
