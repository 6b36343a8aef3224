//! The wire form of a [`Batch`]. Each client-evaluated action has one, which seldom holds more than that action.

use super::{
    Malformed, Reader,
    actions::{Batch, Ordered, Source},
    messages::WireMessage,
    put_optional_bytes, put_signed, put_varint,
};
use crate::{
    Kind, NetId, Write,
    codec::{self, CodecError},
};

const STARTS_AFRESH: u8 = 1;
const HAS_BLIND: u8 = 2;
const HAS_KNOWN: u8 = 4;

/// An action's head is its count of nearby entities, above one of these.
const OWN: u64 = 0;
const OWN_WITH_TIME: u64 = 1;
const OTHER: u64 = 2;
const SOURCE_BITS: u32 = 2;

/// Numbers that are mostly near each other, each written as its step from the one before.
struct Steps(u64);

impl Steps {
    fn put(&mut self, out: &mut Vec<u8>, number: u64) {
        put_signed(out, number.wrapping_sub(std::mem::replace(&mut self.0, number)) as i64);
    }

    fn read(&mut self, reader: &mut Reader) -> Result<u64, Malformed> {
        self.0 = self.0.wrapping_add_signed(reader.signed()?);
        Ok(self.0)
    }
}

impl WireMessage for Batch {
    const TAG: u8 = 4;
    // Most batches fit, and growing to that size takes five allocations.
    const USUAL_BYTES: usize = 256;

    fn encode(&self) -> Vec<u8> {
        let flags = (STARTS_AFRESH * u8::from(self.starts_afresh))
            | (HAS_BLIND * u8::from(!self.blind.is_empty()))
            | (HAS_KNOWN * u8::from(!self.known.is_empty()));
        let mut out = Vec::with_capacity(Self::USUAL_BYTES);
        out.extend([Self::TAG, flags]);
        put_varint(&mut out, self.oldest);
        let (mut ids, mut orders) = (Steps(0), Steps(self.oldest));
        if !self.blind.is_empty() {
            put_varint(&mut out, self.blind.len() as u64);
        }
        for Write { key: (id, kind), value } in &self.blind {
            ids.put(&mut out, id.0);
            put_varint(&mut out, kind.0.into());
            put_optional_bytes(&mut out, value.as_deref());
        }
        if !self.known.is_empty() {
            put_varint(&mut out, self.known.len() as u64);
        }
        for &order in &self.known {
            orders.put(&mut out, order);
        }
        for Ordered { order, nearby, source } in &self.actions {
            let sort = match source {
                Source::Own { time_ms: None, .. } => OWN,
                Source::Own { .. } => OWN_WITH_TIME,
                Source::Other { .. } => OTHER,
            };
            put_varint(&mut out, (nearby.len() as u64) << SOURCE_BITS | sort);
            orders.put(&mut out, *order);
            nearby.iter().for_each(|id| ids.put(&mut out, id.0));
            put_source(&mut out, source);
        }
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        read_batch(&mut Reader::new(bytes)).map_err(|cause| CodecError(cause.to_string()))
    }
}

fn put_source(out: &mut Vec<u8>, source: &Source) {
    match source {
        &Source::Own { number, time_ms } => {
            [number].into_iter().chain(time_ms).for_each(|field| put_varint(out, field));
        }
        Source::Other { request, first_spawn, purpose } => {
            let bytes = codec::encode(&(request, first_spawn, purpose))
                .expect("a request holds only types that the codec supports");
            put_varint(out, bytes.len() as u64);
            out.extend(bytes);
        }
    }
}

/// Each item takes at least a byte, so a false count ends at the end of the message.
fn read_batch(reader: &mut Reader) -> Result<Batch, Malformed> {
    let &[Batch::TAG, flags] = reader.take(2)? else {
        return Err(Malformed("a message is of another type"));
    };
    let count = |reader: &mut Reader, flag| if flags & flag == 0 { Ok(0) } else { reader.varint() };
    let oldest = reader.varint()?;
    let (mut ids, mut orders) = (Steps(0), Steps(oldest));
    let mut blind = Vec::new();
    for _ in 0..count(reader, HAS_BLIND)? {
        let key = (NetId(ids.read(reader)?), Kind(reader.narrow()?));
        blind.push(Write { key, value: reader.optional_bytes()?.map(Vec::from) });
    }
    let known =
        (0..count(reader, HAS_KNOWN)?).map(|_| orders.read(reader)).collect::<Result<_, _>>()?;
    let mut actions = Vec::new();
    while !reader.is_empty() {
        let (head, order) = (reader.varint()?, orders.read(reader)?);
        let nearby = (0..head >> SOURCE_BITS).map(|_| ids.read(reader).map(NetId));
        let nearby = nearby.collect::<Result<_, _>>()?;
        let source = read_source(reader, head % (1 << SOURCE_BITS))?;
        actions.push(Ordered { order, nearby, source });
    }
    Ok(Batch { oldest, starts_afresh: flags & STARTS_AFRESH != 0, blind, known, actions })
}

fn read_source(reader: &mut Reader, sort: u64) -> Result<Source, Malformed> {
    match sort {
        OWN => Ok(Source::Own { number: reader.varint()?, time_ms: None }),
        OWN_WITH_TIME => {
            Ok(Source::Own { number: reader.varint()?, time_ms: Some(reader.varint()?) })
        }
        OTHER => {
            let length = reader.narrow()?;
            let (request, first_spawn, purpose) = codec::decode(reader.take(length)?)
                .map_err(|_| Malformed("an ordered action cannot be read"))?;
            Ok(Source::Other { request, first_spawn, purpose })
        }
        _ => Err(Malformed("an ordered action has no known source")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;
    use crate::wire::actions::{ActionRequest, Purpose};

    fn source() -> impl Strategy<Value = Source> {
        let own = any::<(u64, Option<u64>)>()
            .prop_map(|(number, time_ms)| Source::Own { number, time_ms });
        let other = any::<(u64, Vec<u8>)>().prop_map(|(id, body)| Source::Other {
            request: ActionRequest {
                kind: 1,
                time_ms: 2,
                actor: NetId(id),
                entities: vec![],
                body,
                seen: vec![],
            },
            first_spawn: NetId(!id),
            purpose: Purpose::Pushed,
        });
        prop_oneof![own, other]
    }

    fn batch() -> impl Strategy<Value = Batch> {
        let write = (any::<(u64, u16)>(), option::of(vec(any::<u8>(), 0..4)))
            .prop_map(|((id, kind), value)| Write { key: (NetId(id), Kind(kind)), value });
        let action = (any::<u64>(), vec(any::<u64>().prop_map(NetId), 0..4), source())
            .prop_map(|(order, nearby, source)| Ordered { order, nearby, source });
        (any::<(u64, bool)>(), vec(write, 0..3), vec(any::<u64>(), 0..3), vec(action, 0..3))
            .prop_map(|((oldest, starts_afresh), blind, known, actions)| Batch {
                oldest,
                starts_afresh,
                blind,
                known,
                actions,
            })
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn a_batch_comes_back_as_it_was(batch in batch()) {
            let decoded = Batch::decode(&batch.encode()).unwrap();
            prop_assert_eq!(format!("{decoded:?}"), format!("{batch:?}"));
        }
    }

    #[test]
    fn an_own_action_that_reads_nothing_new_takes_eight_bytes() {
        let source = Source::Own { number: 90, time_ms: None };
        let actions = vec![Ordered { order: 5_003, nearby: vec![NetId(7)], source }];
        let batch =
            Batch { oldest: 5_000, starts_afresh: false, blind: vec![], known: vec![], actions };
        assert_eq!(batch.encode().len(), 8);
    }

    #[test]
    fn a_count_that_the_message_cannot_hold_is_refused() {
        for start in [&[HAS_BLIND, 0][..], &[HAS_KNOWN, 0], &[0, 0]] {
            let mut message = [&[Batch::TAG], start].concat();
            put_varint(&mut message, 1 << 60);
            message.extend([0; 9]);
            assert!(Batch::decode(&message).is_err());
        }
    }
}
