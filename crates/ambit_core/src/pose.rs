//! A rotation and a scale in few bytes: none at all if they are the identity.

use std::f32::consts::FRAC_1_SQRT_2;

use bevy_reflect::{Reflect, ReflectDeserialize, ReflectSerialize};
use glam::{Quat, Vec3, Vec4};
use serde::{Deserialize, Serialize};

use crate::{
    motion::{Jumps, in_range},
    wire::Malformed,
};

/// The three smallest parts of a unit quaternion take 15 bits each, which is about 0.01 degrees.
const STEPS: f32 = 16_383.0;
const ROTATION_BYTES: usize = 6;

/// A quantised rotation and an exact scale.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, Reflect)]
#[reflect(opaque, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "PoseFields", into = "PoseFields")]
// An inspector looks a type up by its short name, which must be left to the component.
#[type_path = "ambit_core"]
#[type_name = "RawPose"]
pub struct Pose {
    /// Which part of the quaternion is left out, as the largest, and the other three.
    rotation: (u8, [i16; 3]),
    scale: Vec3,
    jumps: Jumps,
}

/// The count of jumps says how a pose was reached, and is no part of its value.
impl PartialEq for Pose {
    fn eq(&self, other: &Self) -> bool {
        self.rotation == other.rotation && self.scale == other.scale
    }
}

impl Pose {
    /// No rotation, and a scale of one.
    pub const IDENTITY: Self = Self { rotation: (3, [0; 3]), scale: Vec3::ONE, jumps: Jumps::NONE };

    /// `None` if a number is not finite, or the rotation is zero.
    pub fn new(rotation: Quat, scale: Vec3) -> Option<Self> {
        let unit = Vec4::from(rotation).try_normalize().filter(|_| in_range(scale))?;
        let largest = unit.abs().max_position();
        let unit = unit * unit[largest].signum();
        let part = |n: usize| (unit[(largest + 1 + n) % 4] / FRAC_1_SQRT_2 * STEPS).round() as i16;
        Some(Self { rotation: (largest as u8, [0, 1, 2].map(part)), scale, jumps: Jumps::NONE })
    }

    /// A unit quaternion.
    pub fn rotation(&self) -> Quat {
        let (largest, parts) = self.rotation;
        let mut unit = Vec4::ZERO;
        for (n, part) in parts.into_iter().enumerate() {
            unit[(usize::from(largest) + 1 + n) % 4] = f32::from(part) / STEPS * FRAC_1_SQRT_2;
        }
        unit[largest.into()] = (1.0 - unit.length_squared()).max(0.0).sqrt();
        Quat::from_vec4(unit.normalize())
    }

    /// Whether these are its own rotation and scale, to the bit.
    #[inline]
    pub fn is_exactly(&self, rotation: Quat, scale: Vec3) -> bool {
        let is_unturned = self.rotation == Self::IDENTITY.rotation;
        self.scale == scale
            && rotation == if is_unturned { Quat::IDENTITY } else { self.rotation() }
    }

    /// The scale along each axis.
    pub fn scale(&self) -> Vec3 {
        self.scale
    }

    /// Its count of jumps.
    pub fn jumps(&self) -> Jumps {
        self.jumps
    }

    /// The same pose with another count of jumps.
    pub fn with_jumps(&self, jumps: Jumps) -> Self {
        Self { jumps, ..*self }
    }

    /// The wire form. Its length says which of a rotation, one or three scales and a count of jumps
    /// it holds.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        if self.rotation != Self::IDENTITY.rotation {
            let (largest, parts) = self.rotation;
            let bits = parts
                .iter()
                .fold(u64::from(largest), |bits, part| bits << 15 | (*part as u64 & 0x7fff));
            out.extend(&bits.to_le_bytes()[..ROTATION_BYTES]);
        }
        let uniform = self.scale == Vec3::splat(self.scale.x);
        let scales = if uniform { usize::from(self.scale.x != 1.0) } else { 3 };
        out.extend(self.scale.to_array()[..scales].iter().flat_map(|scale| scale.to_le_bytes()));
        if self.jumps != Jumps::NONE {
            out.push(self.jumps.to_bits());
        }
        out
    }

    /// Reads the wire form, and refuses a scale that is not finite.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let mut pose = Self::IDENTITY;
        if bytes.len() % 2 == 1
            && let Some(jumps) = bytes.split_off_last()
        {
            pose.jumps = Jumps::from_bits(*jumps);
        }
        if bytes.len() % 4 == ROTATION_BYTES % 4
            && let Some(packed) = bytes.split_off(..ROTATION_BYTES)
        {
            let bits = packed.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
            // Shifting up and back down restores each part's sign.
            pose.rotation =
                ((bits >> 45) as u8 & 3, [30, 15, 0].map(|at| ((bits >> at) as i16) << 1 >> 1));
        }
        pose.scale = match bytes.as_chunks() {
            ([], []) => Vec3::ONE,
            ([all], []) => Vec3::splat(f32::from_le_bytes(*all)),
            ([x, y, z], []) => Vec3::from([*x, *y, *z].map(f32::from_le_bytes)),
            _ => return Err(Malformed("a pose has the wrong length")),
        };
        if in_range(pose.scale) { Ok(pose) } else { Err(Malformed("a scale is not finite")) }
    }
}

/// A pose as serde and so inspectors see it. An edited one is checked as a new one is.
#[derive(Serialize, Deserialize)]
struct PoseFields {
    rotation: [f32; 4],
    scale: [f32; 3],
    jumps: u8,
}

impl From<Pose> for PoseFields {
    fn from(pose: Pose) -> Self {
        Self {
            rotation: pose.rotation().to_array(),
            scale: pose.scale.into(),
            jumps: pose.jumps.to_bits(),
        }
    }
}

impl TryFrom<PoseFields> for Pose {
    type Error = Malformed;

    fn try_from(fields: PoseFields) -> Result<Self, Malformed> {
        let pose = Self::new(Quat::from_array(fields.rotation), fields.scale.into())
            .ok_or(Malformed("a pose is not finite, or its rotation is zero"))?;
        Ok(pose.with_jumps(Jumps::from_bits(fields.jumps)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_identity_takes_no_bytes_and_nan_is_refused() {
        assert_eq!(Pose::new(Quat::IDENTITY, Vec3::ONE).unwrap().encode(), []);
        assert_eq!(Pose::new(Quat::NAN, Vec3::ONE), None);
        assert!(Pose::decode(&f32::NAN.to_le_bytes()).is_err());
    }

    #[test]
    fn serde_keeps_a_pose_and_refuses_an_invalid_one() {
        let pose = Pose::new(Quat::from_rotation_y(0.5), Vec3::new(1.0, 2.0, 3.0)).unwrap();
        assert_eq!(Pose::try_from(PoseFields::from(pose)), Ok(pose));
        assert!(Pose::try_from(PoseFields { rotation: [0.0; 4], ..pose.into() }).is_err());
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]

        #[test]
        fn poses_survive_the_wire(axis in prop::array::uniform3(-4_f32..4.0), scale in prop::array::uniform3(0_u8..3)) {
            let (rotation, scale) = (Quat::from_scaled_axis(axis.into()), Vec3::from(scale.map(f32::from)));
            let pose = Pose::new(rotation, scale).unwrap();
            prop_assert_eq!(Pose::decode(&pose.encode()), Ok(pose));
            let jumped = Pose::decode(&pose.with_jumps(Jumps::from_bits(5)).encode()).unwrap();
            prop_assert_eq!((jumped, jumped.jumps()), (pose, Jumps::from_bits(5)));
            prop_assert!((pose.rotation() * Vec3::ONE).distance(rotation * Vec3::ONE) < 3e-4);
        }
    }
}
