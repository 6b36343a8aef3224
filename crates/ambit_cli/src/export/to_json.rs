//! Turns a stored value into JSON, by its shape.
//!
//! It writes the text itself, so that a struct's fields stay in their order.

use std::fmt::Write;

use ambit_core::codec::{Node, Shape};
use bincode::{Decode, config};
use serde::Serialize;

use super::MAX_DEPTH;

/// Many JSON readers round a larger integer, so it is written as a string.
pub const LARGEST_EXACT: u128 = (1 << 53) - 1;
/// Parts that take no bytes could otherwise make any amount of text.
const STEPS_PER_BYTE: usize = 64;
const FREE_STEPS: usize = 4_096;

#[derive(Debug, PartialEq)]
pub enum Failure {
    /// The bytes are not a value of that shape.
    Misfit(String),
    /// They may be, but they are too deep or too long as JSON, or the shape has an unknown part.
    Unsuited,
}

pub fn to_json(shape: &Shape, bytes: &[u8]) -> Result<String, Failure> {
    let steps_left = FREE_STEPS + bytes.len().saturating_mul(STEPS_PER_BYTE);
    let mut decoder = Decoder { shape, bytes, json: String::new(), steps_left };
    decoder.value(0, 0)?;
    match decoder.bytes.len() {
        0 => Ok(decoder.json),
        left => Err(Failure::Misfit(format!("{left} bytes are left over"))),
    }
}

/// Why the bytes are not a value of that shape, if they are not.
pub fn misfit(shape: &Shape, bytes: &[u8]) -> Option<String> {
    match to_json(shape, bytes) {
        Err(Failure::Misfit(cause)) => Some(cause),
        _ => None,
    }
}

pub fn push_integer(json: &mut String, is_negative: bool, magnitude: u128) {
    let quote = if magnitude > LARGEST_EXACT { "\"" } else { "" };
    let sign = if is_negative { "-" } else { "" };
    _ = write!(json, "{quote}{sign}{magnitude}{quote}");
}

pub fn push(json: &mut String, value: &(impl Serialize + ?Sized)) {
    *json += &serde_json::to_string(value).expect("strings and numbers always encode");
}

/// Whether a record is written as an object. With aliases, its names do not line up with its fields.
pub fn has_names(names: &[String], fields: &[usize]) -> bool {
    !fields.is_empty() && names.len() == fields.len()
}

pub fn is_unit(node: &Node) -> bool {
    matches!(node, Node::Record { fields, .. } if fields.is_empty())
}

struct Decoder<'a> {
    shape: &'a Shape,
    bytes: &'a [u8],
    json: String,
    steps_left: usize,
}

impl Decoder<'_> {
    fn read<T: Decode<()>>(&mut self) -> Result<T, Failure> {
        let decoded = bincode::decode_from_slice(self.bytes, config::standard());
        let (value, length) = decoded.map_err(|error| Failure::Misfit(error.to_string()))?;
        self.bytes = &self.bytes[length..];
        Ok(value)
    }

    fn value(&mut self, index: usize, depth: usize) -> Result<(), Failure> {
        self.steps_left = self.steps_left.checked_sub(1).ok_or(Failure::Unsuited)?;
        if depth > MAX_DEPTH {
            return Err(Failure::Unsuited);
        }
        let (shape, depth) = (self.shape, depth + 1);
        match shape.part(index) {
            Node::Unknown => return Err(Failure::Unsuited),
            Node::Primitive(name) => self.primitive(name)?,
            Node::Option(content) => match self.read()? {
                true => self.value(*content, depth)?,
                false => self.json += "null",
            },
            Node::List(element) => {
                let length: u64 = self.read()?;
                self.join("[", 0..length, "]", |this, _| this.value(*element, depth))?;
            }
            Node::Map(key, value) => {
                let length: u64 = self.read()?;
                self.join("[", 0..length, "]", |this, _| this.tuple(&[*key, *value], depth + 1))?;
            }
            Node::Record { names, fields } if has_names(names, fields) => {
                self.join("{", names.iter().zip(fields), "}", |this, (name, field)| {
                    this.field(name, *field, depth)
                })?;
            }
            Node::Record { fields, .. } => match fields[..] {
                [] => self.json += "null",
                [only] => self.value(only, depth)?,
                _ => self.tuple(fields, depth)?,
            },
            Node::Enum(variants) => {
                let number: u32 = self.read()?;
                let variant = variants.iter().find(|variant| variant.number == number);
                let variant = variant
                    .ok_or_else(|| Failure::Misfit(format!("an enum has no variant {number}")))?;
                if is_unit(shape.part(variant.content)) {
                    push(&mut self.json, &variant.name);
                } else {
                    self.join("{", [variant], "}", |this, variant| {
                        this.field(&variant.name, variant.content, depth)
                    })?;
                }
            }
        }
        Ok(())
    }

    fn join<T>(
        &mut self,
        open: &str,
        items: impl IntoIterator<Item = T>,
        close: &str,
        mut write: impl FnMut(&mut Self, T) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.json += open;
        for (position, item) in items.into_iter().enumerate() {
            if position > 0 {
                self.json += ",";
            }
            write(self, item)?;
        }
        self.json += close;
        Ok(())
    }

    fn tuple(&mut self, fields: &[usize], depth: usize) -> Result<(), Failure> {
        self.join("[", fields, "]", |this, field| this.value(*field, depth))
    }

    fn field(&mut self, name: &str, index: usize, depth: usize) -> Result<(), Failure> {
        push(&mut self.json, name);
        self.json += ":";
        self.value(index, depth)
    }

    fn primitive(&mut self, name: &str) -> Result<(), Failure> {
        match name {
            "u8" => self.unsigned::<u8>(),
            "u16" => self.unsigned::<u16>(),
            "u32" => self.unsigned::<u32>(),
            "u64" => self.unsigned::<u64>(),
            "u128" => self.unsigned::<u128>(),
            "i8" => self.signed::<i8>(),
            "i16" => self.signed::<i16>(),
            "i32" => self.signed::<i32>(),
            "i64" => self.signed::<i64>(),
            "i128" => self.signed::<i128>(),
            "f32" => self.float::<f32>(),
            "f64" => self.float::<f64>(),
            "bool" => self.read::<bool>().map(|value| push(&mut self.json, &value)),
            "char" => self.read::<char>().map(|value| push(&mut self.json, &value)),
            "String" => self.string(),
            _ => Err(Failure::Unsuited),
        }
    }

    fn unsigned<T: Decode<()> + Into<u128>>(&mut self) -> Result<(), Failure> {
        let value = self.read::<T>()?.into();
        push_integer(&mut self.json, false, value);
        Ok(())
    }

    fn signed<T: Decode<()> + Into<i128>>(&mut self) -> Result<(), Failure> {
        let value: i128 = self.read::<T>()?.into();
        push_integer(&mut self.json, value < 0, value.unsigned_abs());
        Ok(())
    }

    /// JSON has no number for infinity or NaN.
    fn float<T: Decode<()> + Copy + Into<f64> + Serialize>(&mut self) -> Result<(), Failure> {
        let value = self.read::<T>()?;
        let wide: f64 = value.into();
        if wide.is_finite() {
            push(&mut self.json, &value);
        } else {
            push(&mut self.json, &wide.to_string());
        }
        Ok(())
    }

    /// bincode would allocate whatever length the bytes claim.
    fn string(&mut self) -> Result<(), Failure> {
        let length = usize::try_from(self.read::<u64>()?).unwrap_or(usize::MAX);
        let text = self.bytes.split_off(..length).and_then(|bytes| str::from_utf8(bytes).ok());
        push(
            &mut self.json,
            text.ok_or_else(|| Failure::Misfit("a string is cut short or is not UTF-8".into()))?,
        );
        Ok(())
    }
}
