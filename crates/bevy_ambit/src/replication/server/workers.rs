//! Shares a round's work among threads.

use std::{
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bevy::{platform::time::Instant, tasks::ComputeTaskPool};

/// How many items a thread takes at a time: few enough that the threads finish together.
pub(super) const BATCH: usize = 16;

/// For this long the caller spins while the other threads finish their last batches. Waking it would take as long.
const LONGEST_SPIN: Duration = Duration::from_micros(300);

/// Calls `work` on each batch of items with the index of its first, and with one of `scratch spaces`, which has the thread to itself.
/// With `in_parallel`, there is a scratch space for each of the pool's threads, and one for the caller's, which
/// works too: on two cores, Bevy's pool has only one thread.
pub(super) fn for_each<T: Sync, D: Default + Send>(
    items: &[T],
    scratches: &mut Vec<D>,
    in_parallel: bool,
    work: impl Fn(usize, &[T], &mut D) + Sync,
) {
    let pool = ComputeTaskPool::try_get().filter(|_| in_parallel && items.len() > 1);
    let threads = 1 + pool.map_or(0, |pool| pool.thread_num()).min(items.len().saturating_sub(1));
    if scratches.len() < threads {
        scratches.resize_with(threads, D::default);
    }
    // Each thread starts on the same share in every round, which its caches may still hold, and then
    // helps the others from the far ends of theirs.
    let size = (items.len() / (threads * 8)).clamp(1, BATCH);
    let batches = items.len().div_ceil(size);
    let share = |nth| Mutex::new(batches * nth / threads..batches * (nth + 1) / threads);
    let shares = Vec::from_iter((0..threads).map(share));
    let share = |nth: usize| shares[nth % threads].lock().unwrap_or_else(PoisonError::into_inner);
    let take_batches = &|nth: usize, scratch: &mut D| {
        let next = || {
            let own = share(nth).next();
            own.or_else(|| (nth + 1..nth + threads).find_map(|other| share(other).next_back()))
        };
        for first in std::iter::from_fn(next).map(|batch| batch * size) {
            work(first, &items[first..items.len().min(first + size)], scratch);
        }
    };
    let (own, others) = scratches[..threads].split_first_mut().expect("there is at least one");
    match pool {
        Some(pool) => {
            let working = &AtomicUsize::new(0);
            pool.scope(|scope| {
                for (nth, scratch) in (1..).zip(others) {
                    scope.spawn(async move {
                        working.fetch_add(1, Ordering::Relaxed);
                        take_batches(nth, scratch);
                        working.fetch_sub(1, Ordering::Relaxed);
                    });
                }
                take_batches(0, own);
                let finished = Instant::now();
                while working.load(Ordering::Relaxed) > 0 && finished.elapsed() < LONGEST_SPIN {
                    std::hint::spin_loop();
                }
            });
        }
        None => take_batches(0, own),
    }
}

/// Calls `work` on each of a few large items.
pub(crate) fn for_each_mut<T: Send>(
    items: &mut [T],
    in_parallel: bool,
    work: impl Fn(&mut T) + Sync,
) {
    let items = Vec::from_iter(items.iter_mut().map(Mutex::new));
    for_each(&items, &mut Vec::<()>::new(), in_parallel, |_, batch, ()| {
        for item in batch {
            work(&mut item.lock().unwrap_or_else(PoisonError::into_inner));
        }
    });
}
