//! Rows, and what each is for.

use std::time::Duration;

use super::error::AdminError;
use crate::format::{
    ENTITY, FIRST_KEYSPACE, GLOBAL, HEADER, Payload, REMOVED, Row, SESSIONS, SHAPE, names,
};

/// PostgreSQL cannot index a much longer name.
const LONGEST_NAME: usize = 2_000;

/// A row that has passed its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredRow {
    pub entity: u64,
    pub name: String,
    pub version: u32,
    /// The ids of the entities that the body names.
    pub references: Vec<u64>,
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowKind<'a> {
    Header,
    /// The shape of the values with this name and version.
    Shape(&'a str, u32),
    /// It says that its entity exists.
    Entity,
    /// One of the game's components or resources.
    Value,
    /// It says that a required component has been removed.
    Removal,
    /// Something else that Ambit keeps of an entity or the world.
    BuiltIn,
    ClusterRecord,
    Session,
}

#[derive(Clone, Copy, Debug)]
pub struct WorldHeader {
    pub format: u32,
    /// The world's clock at its last checkpoint.
    pub time: Duration,
    /// A server gives out only ids above this.
    pub last_id: u64,
}

impl StoredRow {
    /// The entity of the header, the shapes and the resources.
    pub const GLOBAL: u64 = GLOBAL;

    pub fn kind(&self) -> RowKind<'_> {
        let shape = || {
            let (version, name) = self.name.strip_prefix(SHAPE)?.split_once('.')?;
            Some(RowKind::Shape(name, version.parse().ok()?))
        };
        match (self.entity, self.name.as_str()) {
            (SESSIONS, _) => RowKind::Session,
            (FIRST_KEYSPACE.., _) => RowKind::ClusterRecord,
            (GLOBAL, HEADER) => RowKind::Header,
            (GLOBAL, name) if names::is_reserved(name) => shape().unwrap_or(RowKind::BuiltIn),
            (_, ENTITY) => RowKind::Entity,
            _ if self.version == REMOVED && self.body.is_empty() => RowKind::Removal,
            (_, name) if names::is_reserved(name) => RowKind::BuiltIn,
            _ => RowKind::Value,
        }
    }

    /// The greatest id of an entity that it belongs to or names.
    pub fn greatest_id(&self) -> u64 {
        self.references
            .iter()
            .copied()
            .chain([self.entity])
            .filter(|id| *id < FIRST_KEYSPACE)
            .max()
            .unwrap_or(GLOBAL)
    }

    /// What is wrong with it, whatever its body holds.
    pub fn fault(&self) -> Option<String> {
        if self.name.len() > LONGEST_NAME || self.name.contains('\0') {
            return Some(format!("a name may have no NUL, and at most {LONGEST_NAME} bytes"));
        }
        let has_one_parent = matches!(self.references[..], [parent] if parent != self.entity);
        (self.name == names::PARENT && self.kind() == RowKind::BuiltIn && !has_one_parent).then(
            || {
                format!(
                    "the `{}` of entity {} must have one other entity in its `references`",
                    self.name, self.entity
                )
            },
        )
    }

    pub(super) fn verify(row: Row) -> Result<Self, AdminError> {
        let payload = row.payload();
        let Row { entity, name, .. } = row;
        match payload {
            Ok(Payload { version, references, body, .. }) => {
                Ok(Self { entity, name, version, references, body })
            }
            Err(_) => Err(AdminError::DamagedRow { entity, name }),
        }
    }

    pub(super) fn seal(self) -> Row {
        let Self { entity, name, version, references, body } = self;
        Row::new(entity, &name, &Payload { version, references, body, unresolved: Vec::new() })
    }
}
