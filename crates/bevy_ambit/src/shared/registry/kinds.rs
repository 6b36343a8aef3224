//! The kinds that Ambit replicates for itself. Each layer registers the types of its own.

use ambit_core::Kind;

/// That the viewer controls the entity.
pub(crate) const CONTROL: Kind = Kind(0);

/// A pivot's zones, for its own client.
pub(crate) const PIVOT: Kind = Kind(1);

/// `ChildOf`, if the parent is replicated or is a stand-in.
pub(crate) const PARENT: Kind = Kind(2);

/// What has been granted, for the client that holds the grant.
pub(crate) const GRANT: Kind = Kind(3);

/// Marks a master that holds a resource, and has no entity. Its value is that resource's kind.
pub(crate) const RESOURCE: Kind = Kind(4);

/// The server's pause and speed, as a resource.
pub(crate) const TIME_SCALE: Kind = Kind(5);

/// The entity itself, in an action's footprint and writes.
pub(crate) const EXISTS: Kind = Kind::EXISTS;
