//! Reading back what viewers are sent of a master.

use crate::{
    Kind,
    masters::{Masters, Row},
};

impl Masters {
    /// The bytes that were last published for one of a master's components.
    pub fn published(&self, row: Row, kind: Kind) -> Option<&[u8]> {
        Some(&self.get(row)?.snapshot.slot(kind)?.value.as_ref()?.bytes)
    }
}
