//! Asks the processor for memory that is about to be read, without waiting for it.
//!
//! A large server's state is far bigger than its caches, and most of its work follows one pointer after another. So a
//! batch of work goes in stages: each asks for what the next will read, and the fetches overlap.

/// How many items a stage takes at a time. What it fetches must still be in the caches for the last stage.
pub const BATCH: usize = 16;

const LINE_BYTES: usize = 64;

/// Of a larger value, only the start is fetched.
const MOST_BYTES: usize = 16 << 10;

/// Starts fetching `value`, but not what it points to.
#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    let (start, length) =
        (std::ptr::from_ref(value).cast::<u8>(), size_of_val(value).min(MOST_BYTES));
    // For a type of known size, this compiles to no branch.
    for offset in (0..length).step_by(LINE_BYTES) {
        branches::prefetch_read_data::<u8, 0>(start.wrapping_add(offset));
    }
    if length > align_of_val(value) && align_of_val(value) < LINE_BYTES {
        branches::prefetch_read_data::<u8, 0>(start.wrapping_add(length - 1));
    }
}

/// The same, for a value whose type is not known. Any address is harmless.
#[inline]
pub fn prefetch_bytes(start: *const u8, length: usize) {
    let offset = start.addr() % LINE_BYTES;
    let lines =
        if length == 0 { 0 } else { (offset + length.min(MOST_BYTES)).div_ceil(LINE_BYTES) };
    for line in 0..lines {
        branches::prefetch_read_data::<u8, 0>(start.wrapping_add(line * LINE_BYTES));
    }
}

/// Like [`prefetch`], for a value in an `Arc`, whose counts lie just before it.
#[inline]
pub(crate) fn prefetch_shared<T>(value: &T) {
    const COUNTS: usize = size_of::<[usize; 2]>();
    prefetch_bytes(
        std::ptr::from_ref(value).cast::<u8>().wrapping_sub(COUNTS),
        COUNTS + size_of::<T>(),
    );
}

/// Gives `work` the items a batch at a time, with the next batch to prefetch. The first batch is empty.
#[inline]
pub fn in_batches<T>(items: impl Iterator<Item = T>, mut work: impl FnMut(&mut [T], &[T])) {
    let [mut batch, mut next] = [(); 2].map(|()| smallvec::SmallVec::<[T; BATCH]>::new());
    let (mut batch, mut next) = (&mut batch, &mut next);
    items.for_each(|item| {
        next.push(item);
        if next.len() == BATCH {
            work(batch, next);
            batch.clear();
            std::mem::swap(&mut batch, &mut next);
        }
    });
    work(batch, next);
    work(next, &[]);
}
