//! One straight segment of motion, and its wire form.

use std::{num::NonZeroU64, time::Duration};

use bevy_reflect::{Reflect, ReflectDeserialize, ReflectSerialize, std_traits::ReflectDefault};
use glam::{DVec3, I64Vec3, Vec3};
use serde::{Deserialize, Serialize};

use super::{jumps::Jumps, rate::Rate};
use crate::{
    model::nanos,
    wire::{Malformed, Reader, put_signed, put_varint},
};

/// The farthest a coordinate may be from the origin. The index multiplies three extents in `f32`.
pub const MAX_COORDINATE: f32 = 1e9;
/// Steps per unit. Each glide starts where the last was, so its rounding adds up, and must be fine.
const POSITION_STEPS: f64 = 65_536.0;
/// Other origins are rounded to this many steps, which is 1/128 of a unit, and take fewer bytes.
const COARSE: i64 = 512;
/// Steps per unit a second: rounding takes over a minute to move a walker 0.01 units off course.
const VELOCITY_STEPS: f64 = 4096.0;
/// Steps of a length per millisecond. Whole milliseconds at any [`Rate`] are whole steps, so a glide
/// keeps its distance however often its rate changes.
const LENGTH_STEPS: u64 = Rate::NORMAL.0 as u64;
const NANOS_PER_MILLI: u128 = 1_000_000;

const MOVES: u8 = 1;
const ENDS: u8 = 2;
const HAS_Z: u8 = 4;
const HAS_TELEPORTED: u8 = 8;
const IS_FINE: u8 = 16;
/// The flags above this bit are the count of jumps.
const JUMPS_SHIFT: u8 = 5;

/// Whether `point` is finite and within [`MAX_COORDINATE`].
#[inline]
pub fn in_range(point: Vec3) -> bool {
    point.abs().cmple(Vec3::splat(MAX_COORDINATE)).all()
}

/// To the nearest whole numbers. `DVec3::round` calls the C library on most processors, which is far slower.
#[inline]
fn round(vector: DVec3) -> I64Vec3 {
    // With exactly a half, the sum of the number just below that would round up.
    (vector + DVec3::splat(0.5_f64.next_down()).copysign(vector)).as_i64vec3()
}

/// Constant velocity from an origin, between two times.
///
/// Its velocity and its length are in game time, which passes at its [`Rate`]. Every other time is
/// world time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Reflect)]
#[reflect(opaque, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "SegmentFields", into = "SegmentFields")]
pub struct Segment {
    origin: I64Vec3,
    velocity: I64Vec3,
    start_ms: u64,
    /// `None` goes on for ever.
    length: Option<NonZeroU64>,
    /// Normal if it has no velocity, so that a change of rate leaves all that rests alone.
    rate: Rate,
    jumps: Jumps,
    /// A count and not a flag, so that a teleport is noticed even if its own segment is never seen.
    teleports: u64,
}

impl Segment {
    /// The segment after this one, at the same rate, which passes through `position` at `time` and
    /// does not end.
    pub fn through(&self, position: Vec3, velocity: Vec3, time: Duration) -> Self {
        let start_ms = time.as_millis() as u64;
        let lead = f64::from(time.subsec_nanos() % NANOS_PER_MILLI as u32) / 1e9;
        let coarse_steps = POSITION_STEPS / COARSE as f64;
        let origin = position.as_dvec3() - velocity.as_dvec3() * lead * self.rate.speed();
        self.next(round(origin * coarse_steps).as_dvec3() / coarse_steps, velocity, start_ms, None)
    }

    /// Leaves this segment at `time`, or at its start if that is later, and moves at `velocity`
    /// for `length`. A length of over 49 days has no end.
    pub fn glide(&self, velocity: Vec3, time: Duration, length: Duration) -> Self {
        let start_ms = (time.as_millis() as u64).max(self.start_ms);
        let origin = self.exact_position_at(Duration::from_millis(start_ms));
        let next = self.next(origin, velocity, start_ms, length.as_millis().try_into().ok());
        // Holding a key down then costs onlookers nothing.
        let goes_on = next.velocity == self.velocity && next.length.or(self.length).is_none();
        if goes_on { *self } else { next }
    }

    /// Jumps to `position` and rests there.
    pub fn teleport(&self, position: Vec3, time: Duration) -> Self {
        let teleports = self.teleports.wrapping_add(1);
        Self { teleports, ..self.through(position, Vec3::ZERO, time) }
    }

    /// The rest of this segment, going on at `rate` from `time`, or from its start if that is later.
    pub fn retimed(&self, rate: Rate, time: Duration) -> Self {
        if rate == self.rate || self.game_velocity_at(time) == Vec3::ZERO {
            return *self;
        }
        // Rounded up, so that a pause never moves anything back.
        let start_ms = (time.as_nanos().div_ceil(NANOS_PER_MILLI) as u64).max(self.start_ms);
        let origin = self.exact_position_at(Duration::from_millis(start_ms));
        let used = (start_ms - self.start_ms).saturating_mul(self.rate.0.into());
        let left = self.length.map(|length| NonZeroU64::new(length.get().saturating_sub(used)));
        let resting = self.next(origin, Vec3::ZERO, start_ms, None);
        match left {
            Some(None) => resting,
            left => Self { velocity: self.velocity, length: left.flatten(), rate, ..resting },
        }
    }

    /// Like [`through`](Self::through), with a velocity that was measured in world time while game
    /// time passed at `rate`.
    pub(super) fn measured(
        &self,
        position: Vec3,
        velocity: Vec3,
        time: Duration,
        rate: Rate,
    ) -> Self {
        // What moves during a pause is moved on real time.
        let rate = if rate == Rate::PAUSED { Rate::NORMAL } else { rate };
        Self { rate, ..*self }.through(position, velocity / rate.speed() as f32, time)
    }

    /// The same segment with another count of jumps.
    pub fn with_jumps(&self, jumps: Jumps) -> Self {
        Self { jumps, ..*self }
    }

    #[inline]
    fn next(&self, origin: DVec3, velocity: Vec3, start_ms: u64, length_ms: Option<u32>) -> Self {
        let velocity = round(velocity.as_dvec3() * VELOCITY_STEPS);
        let moves = velocity != I64Vec3::ZERO && length_ms != Some(0);
        Self {
            origin: round(origin * POSITION_STEPS),
            velocity: if moves { velocity } else { I64Vec3::ZERO },
            start_ms,
            length: length_ms
                .filter(|_| moves)
                .and_then(|length| NonZeroU64::new(u64::from(length) * LENGTH_STEPS)),
            rate: if moves { self.rate } else { Rate::NORMAL },
            jumps: self.jumps,
            teleports: self.teleports,
        }
    }

    /// The world time since its start, which is zero before that.
    #[inline]
    fn elapsed_nanos(&self, time: Duration) -> u64 {
        nanos(time).saturating_sub(self.start_ms.saturating_mul(NANOS_PER_MILLI as u64))
    }

    #[inline]
    fn exact_position_at(&self, time: Duration) -> DVec3 {
        let mut elapsed = self.elapsed_nanos(time) as i64 as f64 / 1e9 * self.rate.speed();
        if let Some(length) = self.length {
            elapsed = elapsed.min(length.get() as f64 / (LENGTH_STEPS * 1_000) as f64);
        }
        self.origin.as_dvec3() / POSITION_STEPS
            + self.velocity.as_dvec3() / VELOCITY_STEPS * elapsed
    }

    /// The position at `time`: the origin before the start, and the resting place after the end.
    #[inline]
    pub fn position_at(&self, time: Duration) -> Vec3 {
        self.exact_position_at(time).as_vec3()
    }

    /// The velocity at `time`, in units a second of world time: zero while paused, and after the end.
    #[inline]
    pub fn velocity_at(&self, time: Duration) -> Vec3 {
        self.game_velocity_at(time) * self.rate.speed() as f32
    }

    /// The velocity at `time`, in units a second of game time: zero after the end.
    #[inline]
    pub fn game_velocity_at(&self, time: Duration) -> Vec3 {
        let has_ended = |length: NonZeroU64| {
            let used = u128::from(self.elapsed_nanos(time)) * u128::from(self.rate.0);
            used >= u128::from(length.get()) * NANOS_PER_MILLI
        };
        if self.length.is_some_and(has_ended) {
            return Vec3::ZERO;
        }
        (self.velocity.as_dvec3() / VELOCITY_STEPS).as_vec3()
    }

    /// When the segment starts.
    pub fn start(&self) -> Duration {
        Duration::from_millis(self.start_ms)
    }

    /// When a moving segment comes to rest, if it ever does at its present rate.
    pub fn end(&self) -> Option<Duration> {
        let length = self.length.filter(|_| self.rate != Rate::PAUSED)?;
        let nanos = (u128::from(length.get()) * NANOS_PER_MILLI).div_ceil(self.rate.0.into());
        Some(self.start() + Duration::from_nanos_u128(nanos))
    }

    /// How fast its game time passes.
    #[inline]
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// Its count of the jumps that systems have made.
    pub fn jumps(&self) -> Jumps {
        self.jumps
    }

    /// Its count of teleports.
    pub fn teleports(&self) -> u64 {
        self.teleports
    }

    /// Whether a client may claim this segment: it has begun by `latest`, and its numbers are in
    /// range then.
    pub fn is_plausible(&self, latest: Duration) -> bool {
        self.start() <= latest
            && in_range(self.position_at(Duration::ZERO))
            && in_range(self.position_at(latest))
            && in_range(self.velocity_at(Duration::ZERO))
            && in_range(self.game_velocity_at(Duration::ZERO))
    }

    /// Whether a teleport lies between `earlier` and this segment.
    pub fn teleported_since(&self, earlier: &Self) -> bool {
        self.teleports != earlier.teleports
    }

    /// Whether a teleport, or a jump that a system made, lies between `earlier` and this segment.
    pub fn jumped_since(&self, earlier: &Self) -> bool {
        self.teleported_since(earlier) || self.jumps.is_ahead_of(earlier.jumps)
    }

    /// Whether this segment must replace `earlier` whatever the bounds: after a teleport, a pause or
    /// a change of speed.
    pub fn breaks_with(&self, earlier: &Self) -> bool {
        let both_move = self.velocity != I64Vec3::ZERO && earlier.velocity != I64Vec3::ZERO;
        self.teleported_since(earlier) || (both_move && self.rate != earlier.rate)
    }

    /// The wire form: flags, then only the fields that they announce. The rate and the length's
    /// fraction of a millisecond follow, unless they are normal and zero.
    pub fn encode(&self) -> Vec<u8> {
        let moves = self.velocity != I64Vec3::ZERO;
        let has_z = self.origin.z != 0 || self.velocity.z != 0;
        let is_fine = self.origin % COARSE != I64Vec3::ZERO;
        let origin = if is_fine { self.origin } else { self.origin / COARSE };
        let flags = (IS_FINE * u8::from(is_fine))
            | (MOVES * u8::from(moves))
            | (ENDS * u8::from(self.length.is_some()))
            | (HAS_Z * u8::from(has_z))
            | (HAS_TELEPORTED * u8::from(self.teleports != 0))
            | (self.jumps.to_bits() << JUMPS_SHIFT);
        let mut out = Vec::with_capacity(24);
        out.push(flags);
        put_varint(&mut out, self.start_ms);
        for vector in &[origin, self.velocity][..1 + usize::from(moves)] {
            for &axis in &vector.to_array()[..2 + usize::from(has_z)] {
                put_signed(&mut out, axis);
            }
        }
        let length = self.length.map_or(0, NonZeroU64::get);
        if length != 0 {
            put_varint(&mut out, length / LENGTH_STEPS);
        }
        if self.teleports != 0 {
            put_varint(&mut out, self.teleports);
        }
        let fraction = length % LENGTH_STEPS;
        if self.rate != Rate::NORMAL || fraction != 0 {
            put_varint(&mut out, self.rate.0.into());
        }
        if fraction != 0 {
            put_varint(&mut out, fraction);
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
        let start_ms = reader.varint()?;
        let origin_unit = I64Vec3::splat(if has(IS_FINE) { 1 } else { COARSE });
        let origin = vector(&mut reader)?.saturating_mul(origin_unit);
        let velocity = if has(MOVES) { vector(&mut reader)? } else { I64Vec3::ZERO };
        let length_ms: u32 = if has(ENDS) { reader.narrow()? } else { 0 };
        let teleports = if has(HAS_TELEPORTED) { reader.varint()? } else { 0 };
        let rate = if reader.is_empty() { Rate::NORMAL } else { Rate(reader.narrow()?) };
        let fraction: u32 = if reader.is_empty() { 0 } else { reader.narrow()? };
        if !reader.is_empty() {
            return Err(Malformed("bytes after a segment"));
        }
        let fraction = u64::from(fraction) % LENGTH_STEPS;
        let length = NonZeroU64::new(u64::from(length_ms) * LENGTH_STEPS + fraction);
        let jumps = Jumps::from_bits(flags >> JUMPS_SHIFT);
        Ok(Self { origin, velocity, start_ms, length, rate, jumps, teleports })
    }
}

/// A segment in world units, as serde and so inspectors see it. An edited one is brought back into
/// the range that the wire form can carry.
#[derive(Serialize, Deserialize)]
struct SegmentFields {
    origin: [f64; 3],
    velocity: [f64; 3],
    start_ms: u64,
    length_ms: Option<f64>,
    rate: f64,
    jumps: u8,
    teleports: u64,
}

impl From<Segment> for SegmentFields {
    fn from(segment: Segment) -> Self {
        Self {
            origin: (segment.origin.as_dvec3() / POSITION_STEPS).into(),
            velocity: (segment.velocity.as_dvec3() / VELOCITY_STEPS).into(),
            start_ms: segment.start_ms,
            length_ms: segment.length.map(|length| length.get() as f64 / LENGTH_STEPS as f64),
            rate: segment.rate.speed(),
            jumps: segment.jumps.to_bits(),
            teleports: segment.teleports,
        }
    }
}

impl From<SegmentFields> for Segment {
    fn from(fields: SegmentFields) -> Self {
        let longest = (LENGTH_STEPS << u32::BITS) - 1;
        let steps = |length_ms: f64| ((length_ms * LENGTH_STEPS as f64) as u64).clamp(1, longest);
        Self {
            origin: (DVec3::from(fields.origin) * POSITION_STEPS).round().as_i64vec3(),
            velocity: (DVec3::from(fields.velocity) * VELOCITY_STEPS).round().as_i64vec3(),
            start_ms: fields.start_ms,
            length: fields.length_ms.map(steps).and_then(NonZeroU64::new),
            rate: Rate::new(fields.rate),
            jumps: Jumps::from_bits(fields.jumps),
            teleports: fields.teleports,
        }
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

    #[test]
    fn a_glide_covers_the_same_distance_however_often_its_rate_changes() {
        let frame = Duration::from_micros(16_667);
        let mut glide = Segment::default().glide(Vec3::X * 10.0, frame, Duration::from_secs(9));
        for nth in 1..600 {
            glide = glide.retimed(Rate::new(f64::from(nth % 7) * 0.13), frame * nth);
            assert_eq!(Segment::decode(&glide.encode()), Ok(glide));
        }
        let end = glide.end().unwrap();
        assert!(glide.position_at(end).distance(Vec3::X * 90.0) < 0.002);
        assert_eq!(glide.velocity_at(end), Vec3::ZERO);
        assert_ne!(glide.velocity_at(end - Duration::from_nanos(1)), Vec3::ZERO);
    }

    #[test]
    fn a_segment_with_wildly_edited_fields_still_survives_the_wire() {
        for number in [f64::NAN, f64::INFINITY, -1e30, 0.0] {
            let segment = Segment::from(SegmentFields {
                origin: [number; 3],
                velocity: [number; 3],
                start_ms: u64::MAX,
                length_ms: Some(number),
                rate: number,
                jumps: u8::MAX,
                teleports: u64::MAX,
            });
            assert_eq!(Segment::decode(&segment.encode()), Ok(segment));
        }
    }

    #[test]
    fn a_normal_rate_and_a_jump_take_no_bytes() {
        let glide = Segment::default().glide(Vec3::X, Duration::ZERO, Duration::from_millis(100));
        let resumed =
            glide.retimed(Rate::PAUSED, Duration::ZERO).retimed(Rate::NORMAL, Duration::ZERO);
        let jumped = resumed.with_jumps(Jumps::from_bits(7));
        // Flags, the start, an origin of two bytes, a velocity of three, and the length.
        assert_eq!(jumped.encode().len(), 8);
        assert_eq!(Segment::decode(&jumped.encode()), Ok(jumped));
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
                prop_assert_eq!(Segment::from(SegmentFields::from(segment)), segment);
            }
        }

        #[test]
        fn any_bytes_give_an_error_or_a_finite_segment(bytes in prop::collection::vec(any::<u8>(), 0..12)) {
            if let Ok(segment) = Segment::decode(&bytes) {
                prop_assert!(segment.position_at(Duration::from_secs(1 << 40)).is_finite());
                let retimed = segment.retimed(Rate::new(0.5), Duration::from_secs(1 << 40));
                prop_assert!(retimed.position_at(retimed.end().unwrap_or_default()).is_finite());
            }
        }
    }
}
