//! Encodes and decodes a game's own types, about which nothing can be assumed.

use std::{
    any::TypeId,
    collections::BTreeMap,
    sync::{Mutex, PoisonError, RwLock},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    CodecError, Shape, Skipped,
    guard::Limits,
    inspect,
    trace::{Findings, trace},
};

/// What tracing has found out about one type. Use it only with values of that type.
pub struct Schema(Findings);

/// Each type is traced once in a process.
static SCHEMAS: RwLock<BTreeMap<TypeId, &'static Schema>> = RwLock::new(BTreeMap::new());
/// A former type need not be `'static`, and so has no id. Equal schemas share one allocation.
static FORMER: Mutex<Vec<&'static Schema>> = Mutex::new(Vec::new());

impl Schema {
    /// That of `T`.
    pub fn of<T: Serialize + DeserializeOwned + 'static>() -> &'static Self {
        let id = TypeId::of::<T>();
        if let Some(schema) = SCHEMAS.read().unwrap_or_else(PoisonError::into_inner).get(&id) {
            return schema;
        }
        let schema = Self(trace::<T>(inspect::variants, &[]));
        let mut schemas = SCHEMAS.write().unwrap_or_else(PoisonError::into_inner);
        schemas.entry(id).or_insert_with(|| Box::leak(Box::new(schema)))
    }

    /// That of `Old`, a former version of this type that is only ever read. Only serializing an enum
    /// shows its skipped variants, so they are known just for the enums that this type holds too.
    pub fn former<Old: DeserializeOwned>(&self) -> &'static Self {
        let schema = Self(trace::<Old>(|_| Vec::new(), &self.0.numberings));
        let mut known = FORMER.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(same) = known.iter().find(|other| other.0 == schema.0) {
            return same;
        }
        let schema = Box::leak(Box::new(schema));
        known.push(schema);
        schema
    }

    /// The type's shape.
    pub fn shape(&self) -> &Shape {
        &self.0.shape
    }

    /// Whether its values hold data that is not encoded.
    pub fn skipped(&self) -> Skipped {
        self.0.skipped
    }

    /// Encodes a value. If the bytes can be decoded at all, they decode as that value.
    pub fn encode<T: Serialize + DeserializeOwned>(
        &'static self,
        value: &T,
    ) -> Result<Vec<u8>, CodecError> {
        inspect::check_fields(value)?;
        let bytes = super::encode(value)?;
        if !self.0.is_numbered {
            self.check_variants(value, &bytes)?;
        }
        Ok(bytes)
    }

    /// Catches a wrong guess at the number of a variant that tracing could not build.
    fn check_variants<T: Serialize + DeserializeOwned>(
        &'static self,
        value: &T,
        bytes: &[u8],
    ) -> Result<(), CodecError> {
        let mut written = inspect::variants(value);
        let mut read = inspect::variants(&self.decode_stored::<T>(bytes)?);
        // A hash map's copy has another order.
        written.sort_unstable();
        read.sort_unstable();
        if written == read {
            return Ok(());
        }
        Err(CodecError(
            "one of its variants is read back as another; move each `#[serde(skip)]` variant to the \
             end of its enum"
                .into(),
        ))
    }

    /// Decodes a peer's value, which takes up all of `bytes`.
    pub fn decode<T: DeserializeOwned>(&'static self, bytes: &[u8]) -> Result<T, CodecError> {
        let limits = Limits::for_peer(bytes.len());
        super::decode_with(bytes, super::settings(), limits, &self.0.numberings)
    }

    /// Like [`decode`](Self::decode), for a value from the store, which may nest to any depth.
    pub fn decode_stored<T: DeserializeOwned>(
        &'static self,
        bytes: &[u8],
    ) -> Result<T, CodecError> {
        super::decode_with(bytes, super::large_settings(), Limits::NONE, &self.0.numberings)
    }
}
