//! Sends another server a large value as its difference from the last one.

use ambit_core::{
    Key, NetId,
    delta::{OrderedDecoder, OrderedEncoder},
    wire::Malformed,
};

use crate::protocol::{Change, Message};

const MAX_DECODED_BYTES: usize = 1 << 30;

/// The baselines of one link, both ways.
#[derive(Default)]
pub(crate) struct Deltas {
    encoder: OrderedEncoder,
    decoder: OrderedDecoder,
}

/// Every value in these changes, in a fixed order.
fn values(changes: &mut [Change]) -> impl Iterator<Item = (Key, &mut Vec<u8>)> {
    let with_values = changes.iter_mut().filter_map(|change| match change {
        Change::Enter { id, values, .. } | Change::Update { id, values, .. } => {
            Some((NetId(id.to_bits()), values))
        }
        Change::Resources(values) => Some((NetId::NONE, values)),
        Change::Leave { .. } | Change::Moved { .. } => None,
    });
    with_values
        .flat_map(|(id, values)| values.bytes_mut().map(move |(kind, bytes)| ((id, kind), bytes)))
}

impl Deltas {
    /// The message for these changes, which must be the next to go on the link.
    pub fn encode(&mut self, mut changes: Vec<Change>) -> Message {
        let numbered = (0..).zip(values(&mut changes));
        let coded = Vec::from_iter(
            numbered
                .filter_map(|(nth, (key, bytes))| self.encoder.encode(key, bytes).then_some(nth)),
        );
        if coded.is_empty() {
            Message::Changes(changes)
        } else {
            Message::CodedChanges { changes, coded }
        }
    }

    /// Restores the values of the next [`Message::CodedChanges`].
    pub fn decode(&mut self, changes: &mut [Change], coded: &[u32]) -> Result<(), Malformed> {
        let mut total = 0;
        for (_, (key, bytes)) in
            (0..).zip(values(changes)).filter(|(nth, _)| coded.binary_search(nth).is_ok())
        {
            self.decoder.decode(key, bytes)?;
            total += bytes.len();
            if total > MAX_DECODED_BYTES {
                return Err(Malformed("one message's deltas make over 1 GiB"));
            }
        }
        Ok(())
    }
}
