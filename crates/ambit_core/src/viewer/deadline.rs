//! A point in time in four bytes.

use std::time::Duration;

/// World time in milliseconds, which wraps. No deadline is set far enough ahead for that to matter.
#[derive(Clone, Copy, Default)]
pub(super) struct Deadline(u32);

impl Deadline {
    const LONGEST_MS: u32 = 3_600_000;

    #[inline]
    pub fn at(time: Duration) -> Self {
        Self(time.as_millis() as u32)
    }

    #[inline]
    pub fn plus(self, millis: u32) -> Self {
        Self(self.0.wrapping_add(millis.min(Self::LONGEST_MS)))
    }

    #[inline]
    pub fn has_passed(self, now: Self) -> bool {
        now.0.wrapping_sub(self.0) as i32 >= 0
    }
}
