//! Turns JSON into a stored value, by its shape.

use std::{fmt::Display, str::FromStr};

use ambit_core::codec::{Node, Shape, Variant};
use bincode::{Encode, config};
use serde_json::Value;

use super::{
    MAX_DEPTH,
    to_json::{LARGEST_EXACT, has_names, is_unit},
};

/// The error names the part of the value that is wrong.
pub fn from_json(shape: &Shape, value: &Value) -> Result<Vec<u8>, String> {
    let mut encoder = Encoder { shape, bytes: Vec::new() };
    match encoder.value(0, value, 0) {
        Ok(()) => Ok(encoder.bytes),
        Err(Mismatch { path, cause }) => Err(format!("`value{path}` {cause}")),
    }
}

/// Reads a number, or a string that holds one. Some tools write 1.0 for 1.
pub fn integer<T: TryFrom<i128> + FromStr>(value: &Value) -> Option<T> {
    match value {
        Value::Number(number) => {
            let is_exact =
                |float: &f64| float.fract() == 0.0 && float.abs() <= LARGEST_EXACT as f64;
            let whole =
                number.as_i128().or_else(|| Some(number.as_f64().filter(is_exact)? as i128));
            whole?.try_into().ok()
        }
        Value::String(text) => text.parse().ok(),
        _ => None,
    }
}

fn float(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

struct Mismatch {
    path: String,
    cause: String,
}

impl Mismatch {
    fn new(cause: String) -> Self {
        Self { path: String::new(), cause }
    }

    fn expected(wanted: impl Display, found: &Value) -> Self {
        let found: String = found.to_string().chars().take(40).collect();
        Self::new(format!("must be {wanted}, and is {found}"))
    }

    fn within(mut self, step: impl Display) -> Self {
        self.path = format!(".{step}{}", self.path);
        self
    }
}

struct Encoder<'a> {
    shape: &'a Shape,
    bytes: Vec<u8>,
}

impl Encoder<'_> {
    fn write(&mut self, value: impl Encode) {
        bincode::encode_into_std_write(value, &mut self.bytes, config::standard())
            .expect("strings and numbers always encode");
    }

    fn value(&mut self, index: usize, value: &Value, depth: usize) -> Result<(), Mismatch> {
        if depth > MAX_DEPTH {
            return Err(Mismatch::new("is nested too deeply".into()));
        }
        let (shape, depth) = (self.shape, depth + 1);
        match shape.part(index) {
            Node::Unknown => Err(Mismatch::new("has no known shape".into())),
            Node::Primitive(name) => self
                .primitive(name, value)
                .ok_or_else(|| Mismatch::expected(format_args!("a `{name}`"), value)),
            Node::Option(content) => {
                self.write(!value.is_null());
                if value.is_null() { Ok(()) } else { self.value(*content, value, depth) }
            }
            Node::List(element) => self.list(value, |this, item| this.value(*element, item, depth)),
            Node::Map(key, content) => {
                self.list(value, |this, pair| this.tuple(&[*key, *content], pair, depth + 1))
            }
            Node::Record { names, fields } if has_names(names, fields) => {
                self.object(names, fields, value, depth)
            }
            Node::Record { fields, .. } => match fields[..] {
                [] => value.as_null().ok_or_else(|| Mismatch::expected("null", value)),
                [only] => self.value(only, value, depth),
                _ => self.tuple(fields, value, depth),
            },
            Node::Enum(variants) => self.variant(variants, value, depth),
        }
    }

    fn list(
        &mut self,
        value: &Value,
        mut write: impl FnMut(&mut Self, &Value) -> Result<(), Mismatch>,
    ) -> Result<(), Mismatch> {
        let items = value.as_array().ok_or_else(|| Mismatch::expected("an array", value))?;
        self.write(items.len() as u64);
        for (position, item) in items.iter().enumerate() {
            write(self, item).map_err(|mismatch| mismatch.within(position))?;
        }
        Ok(())
    }

    fn tuple(&mut self, fields: &[usize], value: &Value, depth: usize) -> Result<(), Mismatch> {
        let items = value.as_array().filter(|items| items.len() == fields.len());
        let items = items.ok_or_else(|| {
            Mismatch::expected(format_args!("an array of {}", fields.len()), value)
        })?;
        for (position, (field, item)) in fields.iter().zip(items).enumerate() {
            self.value(*field, item, depth).map_err(|mismatch| mismatch.within(position))?;
        }
        Ok(())
    }

    fn object(
        &mut self,
        names: &[String],
        fields: &[usize],
        value: &Value,
        depth: usize,
    ) -> Result<(), Mismatch> {
        let object = value.as_object().ok_or_else(|| Mismatch::expected("an object", value))?;
        if let Some(unknown) = object.keys().find(|key| !names.contains(key)) {
            return Err(Mismatch::new(format!(
                "has no field `{unknown}`; it has {}",
                names.join(", ")
            )));
        }
        for (name, field) in names.iter().zip(fields) {
            let item = object
                .get(name)
                .ok_or_else(|| Mismatch::new(format!("lacks the field `{name}`")))?;
            self.value(*field, item, depth).map_err(|mismatch| mismatch.within(name))?;
        }
        Ok(())
    }

    fn variant(
        &mut self,
        variants: &[Variant],
        value: &Value,
        depth: usize,
    ) -> Result<(), Mismatch> {
        let given = match value {
            Value::String(name) => Some((name, None)),
            Value::Object(object) if object.len() == 1 => {
                object.iter().next().map(|(name, content)| (name, Some(content)))
            }
            _ => None,
        };
        let found = given.and_then(|(name, content)| {
            Some((variants.iter().find(|it| it.name == *name)?, content))
        });
        let Some((variant, content)) = found else {
            let names = Vec::from_iter(variants.iter().map(|variant| variant.name.as_str()));
            return Err(Mismatch::expected(
                format_args!("one of the variants {}", names.join(", ")),
                value,
            ));
        };
        self.write(variant.number);
        match content {
            Some(content) => self
                .value(variant.content, content, depth)
                .map_err(|mismatch| mismatch.within(&variant.name)),
            None if is_unit(self.shape.part(variant.content)) => Ok(()),
            None => Err(Mismatch::expected(
                format_args!("an object with the field `{}`", variant.name),
                value,
            )),
        }
    }

    fn primitive(&mut self, name: &str, value: &Value) -> Option<()> {
        match name {
            "u8" => self.write(integer::<u8>(value)?),
            "u16" => self.write(integer::<u16>(value)?),
            "u32" => self.write(integer::<u32>(value)?),
            "u64" => self.write(integer::<u64>(value)?),
            "u128" => self.write(integer::<u128>(value)?),
            "i8" => self.write(integer::<i8>(value)?),
            "i16" => self.write(integer::<i16>(value)?),
            "i32" => self.write(integer::<i32>(value)?),
            "i64" => self.write(integer::<i64>(value)?),
            "i128" => self.write(integer::<i128>(value)?),
            "f32" => {
                let wide = float(value)?;
                self.write(
                    Some(wide as f32).filter(|narrow| narrow.is_finite() == wide.is_finite())?,
                );
            }
            "f64" => self.write(float(value)?),
            "bool" => self.write(value.as_bool()?),
            "char" => self.write(value.as_str()?.parse::<char>().ok()?),
            "String" => self.write(value.as_str()?),
            _ => return None,
        }
        Some(())
    }
}
