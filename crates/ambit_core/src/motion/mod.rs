//! Motion as quantised straight segments, which both sides extrapolate to the same bits.

mod inference;

use std::time::Duration;

use glam::{DVec3, I64Vec3, Vec3};
pub use inference::Inference;

use crate::wire::{Malformed, Reader, put_signed, put_varint};

/// The farthest a coordinate may be from the origin. The index multiplies three extents in `f32`.
pub const MAX_COORDINATE: f32 = 1e9;
/// Steps per unit. Each glide starts where the last was, so its rounding adds up, and must be fine.
const POSITION_STEPS: f64 = 65_536.0;
/// Other origins are rounded to this many steps, which is 1/128 of a unit, and take fewer bytes.
const COARSE: i64 = 512;
/// Steps per unit a second: rounding takes over a minute to move a walker 0.01 units off course.
const VELOCITY_STEPS: f64 = 4096.0;

const MOVES: u8 = 1;
const ENDS: u8 = 2;
const HAS_Z: u8 = 4;
const HAS_TELEPORTED: u8 = 8;
const IS_FINE: u8 = 16;

/// Whether `point` is finite and within [`MAX_COORDINATE`].
pub fn in_range(point: Vec3) -> bool {
    point.abs().cmple(Vec3::splat(MAX_COORDINATE)).all()
}

/// Constant velocity from an origin, between two times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    origin: I64Vec3,
    velocity: I64Vec3,
    start_ms: u64,
    /// `None` goes on for ever.
    length_ms: Option<u32>,
    /// A count and not a flag, so that a teleport is noticed even if its own segment is never seen.
    teleports: u64,
}

impl Segment {
    /// The segment after this one, which passes through `position` at `time` and does not end.
    pub fn through(&self, position: Vec3, velocity: Vec3, time: Duration) -> Self {
        let start_ms = time.as_millis() as u64;
        let lead = (time - Duration::from_millis(start_ms)).as_secs_f64();
        let coarse_steps = POSITION_STEPS / COARSE as f64;
        let origin = position.as_dvec3() - velocity.as_dvec3() * lead;
        self.next((origin * coarse_steps).round() / coarse_steps, velocity, start_ms, None)
    }

    /// Leaves this segment at `time`, or at its start if that is later, and moves at `velocity`
    /// for `length`. A length of over 49 days has no end.
    pub fn glide(&self, velocity: Vec3, time: Duration, length: Duration) -> Self {
        let start_ms = (time.as_millis() as u64).max(self.start_ms);
        let origin = self.exact_position_at(Duration::from_millis(start_ms));
        let next = self.next(origin, velocity, start_ms, length.as_millis().try_into().ok());
        // Holding a key down then costs onlookers nothing.
        let goes_on = next.velocity == self.velocity && next.length_ms.or(self.length_ms).is_none();
        if goes_on { *self } else { next }
    }

    /// Jumps to `position` and rests there.
    pub fn teleport(&self, position: Vec3, time: Duration) -> Self {
        let teleports = self.teleports.wrapping_add(1);
        Self { teleports, ..self.through(position, Vec3::ZERO, time) }
    }

    fn next(&self, origin: DVec3, velocity: Vec3, start_ms: u64, length_ms: Option<u32>) -> Self {
        let velocity = (velocity.as_dvec3() * VELOCITY_STEPS).round().as_i64vec3();
        let moves = velocity != I64Vec3::ZERO && length_ms != Some(0);
        Self {
            origin: (origin * POSITION_STEPS).round().as_i64vec3(),
            velocity: if moves { velocity } else { I64Vec3::ZERO },
            start_ms,
            length_ms: length_ms.filter(|_| moves),
            teleports: self.teleports,
        }
    }

    fn exact_position_at(&self, time: Duration) -> DVec3 {
        let time = self.end().map_or(time, |end| time.min(end));
        let elapsed = time.saturating_sub(self.start()).as_secs_f64();
        self.origin.as_dvec3() / POSITION_STEPS
            + self.velocity.as_dvec3() / VELOCITY_STEPS * elapsed
    }

    /// The position at `time`: the origin before the start, and the resting place after the end.
    pub fn position_at(&self, time: Duration) -> Vec3 {
        self.exact_position_at(time).as_vec3()
    }

    /// The velocity at `time`, in units a second: zero after the end.
    pub fn velocity_at(&self, time: Duration) -> Vec3 {
        if self.end().is_some_and(|end| time >= end) {
            return Vec3::ZERO;
        }
        (self.velocity.as_dvec3() / VELOCITY_STEPS).as_vec3()
    }

    /// When the segment starts.
    pub fn start(&self) -> Duration {
        Duration::from_millis(self.start_ms)
    }

    /// When a moving segment comes to rest, if it ever does.
    pub fn end(&self) -> Option<Duration> {
        self.length_ms.map(|length| self.start() + Duration::from_millis(length.into()))
    }

    /// Whether a client may claim this segment: it has begun by `latest`, and its numbers are in
    /// range then.
    pub fn is_plausible(&self, latest: Duration) -> bool {
        self.start() <= latest
            && in_range(self.position_at(Duration::ZERO))
            && in_range(self.position_at(latest))
            && in_range(self.velocity_at(Duration::ZERO))
    }

    /// Whether a teleport lies between `earlier` and this segment.
    pub fn teleported_since(&self, earlier: &Self) -> bool {
        self.teleports != earlier.teleports
    }

    /// The wire form: flags, then only the fields that they announce.
    pub fn encode(&self) -> Vec<u8> {
        let moves = self.velocity != I64Vec3::ZERO;
        let has_z = self.origin.z != 0 || self.velocity.z != 0;
        let is_fine = self.origin % COARSE != I64Vec3::ZERO;
        let origin = if is_fine { self.origin } else { self.origin / COARSE };
        let flags = (IS_FINE * u8::from(is_fine))
            | (MOVES * u8::from(moves))
            | (ENDS * u8::from(self.length_ms.is_some()))
            | (HAS_Z * u8::from(has_z))
            | (HAS_TELEPORTED * u8::from(self.teleports != 0));
        let mut out = Vec::with_capacity(24);
        out.push(flags);
        put_varint(&mut out, self.start_ms);
        for vector in &[origin, self.velocity][..1 + usize::from(moves)] {
            for &axis in &vector.to_array()[..2 + usize::from(has_z)] {
                put_signed(&mut out, axis);
            }
        }
        if let Some(length) = self.length_ms {
            put_varint(&mut out, length.into());
        }
        if self.teleports != 0 {
            put_varint(&mut out, self.teleports);
        }
        out
    }

    /// Reads the wire form. Every field is an integer, so no input yields a NaN.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let flags = reader.take(1)?[0];
        let has = |flag| flags & flag != 0;
        let vector = |reader: &mut Reader| {
            let (x, y) = (reader.signed()?, reader.signed()?);
            Ok(I64Vec3::new(x, y, if has(HAS_Z) { reader.signed()? } else { 0 }))
        };
        let segment = Self {
            start_ms: reader.varint()?,
            origin: vector(&mut reader)?.saturating_mul(I64Vec3::splat(if has(IS_FINE) {
                1
            } else {
                COARSE
            })),
            velocity: if has(MOVES) { vector(&mut reader)? } else { I64Vec3::ZERO },
            length_ms: has(ENDS).then(|| reader.narrow()).transpose()?,
            teleports: if has(HAS_TELEPORTED) { reader.varint()? } else { 0 },
        };
        if reader.is_empty() { Ok(segment) } else { Err(Malformed("bytes after a segment")) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_glide_starts_where_the_last_segment_was_and_rests_at_its_end() {
        let second = Duration::from_secs(1);
        let east = Segment::default().glide(Vec3::X * 10.0, second, Duration::MAX);
        let north = east.glide(Vec3::Y * 4.0, second * 3, second);
        assert_eq!(north.position_at(second * 3), Vec3::new(20.0, 0.0, 0.0));
        assert_eq!(north.position_at(second * 9), Vec3::new(20.0, 4.0, 0.0));
        assert_eq!(north.velocity_at(second * 9), Vec3::ZERO);
        assert_eq!(north.glide(Vec3::X, second, second).start(), second * 3);
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn segments_survive_the_wire_and_are_exact_to_a_hundredth(
            position in prop::array::uniform3(-2e4_f32..2e4),
            velocity in prop::array::uniform3(-500_f32..500.0),
            micros in 0..1_u64 << 50,
        ) {
            let time = Duration::from_micros(micros);
            let inferred = Segment::default().through(position.into(), velocity.into(), time);
            prop_assert!(inferred.position_at(time).distance(position.into()) < 0.01);
            let glide = inferred.glide(Vec3::X, time, Duration::from_secs(2));
            for segment in [inferred, glide, glide.teleport(Vec3::ZERO, time)] {
                prop_assert_eq!(Segment::decode(&segment.encode()), Ok(segment));
            }
        }

        #[test]
        fn any_bytes_give_an_error_or_a_finite_segment(bytes in prop::collection::vec(any::<u8>(), 0..12)) {
            if let Ok(segment) = Segment::decode(&bytes) {
                prop_assert!(segment.position_at(Duration::from_secs(1 << 40)).is_finite());
            }
        }
    }
}
