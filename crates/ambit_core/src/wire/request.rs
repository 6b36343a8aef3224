//! The wire form of an [`ActionRequest`], which is most of what a server decodes.

use super::{
    Malformed, Reader, actions::ActionRequest, messages::WireMessage, put_optional_bytes,
    put_varint,
};
use crate::{NetId, codec::CodecError};

/// In a request's head, below its kind.
const HAS_ENTITIES: u64 = 1;
const HAS_SEEN: u64 = 2;
const FLAG_BITS: u32 = 2;

impl WireMessage for ActionRequest {
    const TAG: u8 = 2;

    fn encode(&self) -> Vec<u8> {
        let flags = (HAS_ENTITIES * u64::from(!self.entities.is_empty()))
            | (HAS_SEEN * u64::from(!self.seen.is_empty()));
        let mut out = Vec::with_capacity(Self::USUAL_BYTES);
        out.push(Self::TAG);
        for field in [u64::from(self.kind) << FLAG_BITS | flags, self.time_ms, self.actor.0] {
            put_varint(&mut out, field);
        }
        if !self.entities.is_empty() {
            put_varint(&mut out, self.entities.len() as u64);
        }
        for id in &self.entities {
            put_varint(&mut out, id.0);
        }
        if !self.seen.is_empty() {
            put_varint(&mut out, self.seen.len() as u64);
        }
        for value in &self.seen {
            put_optional_bytes(&mut out, value.as_deref());
        }
        out.extend_from_slice(&self.body);
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        read_request(Reader::new(bytes)).map_err(|cause| CodecError(cause.to_string()))
    }
}

/// Each item takes at least a byte, so a false count ends at the end of the message.
fn read_request(mut reader: Reader) -> Result<ActionRequest, Malformed> {
    if reader.take(1)? != [ActionRequest::TAG] {
        return Err(Malformed("a message is of another type"));
    }
    let (head, time_ms, actor) = (reader.varint()?, reader.varint()?, NetId(reader.varint()?));
    let kind =
        (head >> FLAG_BITS).try_into().map_err(|_| Malformed("an action is of no known type"))?;
    let count = |reader: &mut Reader, flag| if head & flag == 0 { Ok(0) } else { reader.varint() };
    let (mut entities, mut seen) = (Vec::new(), Vec::new());
    for _ in 0..count(&mut reader, HAS_ENTITIES)? {
        entities.push(NetId(reader.varint()?));
    }
    for _ in 0..count(&mut reader, HAS_SEEN)? {
        seen.push(reader.optional_bytes()?.map(Vec::from));
    }
    Ok(ActionRequest { kind, time_ms, actor, entities, body: reader.rest().to_vec(), seen })
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn a_request_comes_back_as_it_was(
            (kind, time_ms, actor) in any::<(u16, u64, u64)>(),
            entities in vec(any::<u64>().prop_map(NetId), 0..3),
            body in vec(any::<u8>(), 0..4),
            seen in vec(option::of(vec(any::<u8>(), 0..4)), 0..3),
        ) {
            let request = ActionRequest { kind, time_ms, actor: NetId(actor), entities, body, seen };
            let decoded = ActionRequest::decode(&request.encode()).unwrap();
            prop_assert_eq!(format!("{decoded:?}"), format!("{request:?}"));
        }
    }

    #[test]
    fn a_count_that_the_message_cannot_hold_is_refused() {
        for flag in [HAS_ENTITIES, HAS_SEEN] {
            let mut message = vec![ActionRequest::TAG, flag as u8, 0, 1];
            put_varint(&mut message, 1 << 60);
            message.extend([0; 9]);
            assert!(ActionRequest::decode(&message).is_err());
        }
    }
}
