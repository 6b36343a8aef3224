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
    let threads = thread_count(in_parallel).min(items.len().max(1));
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
    on_threads(&mut scratches[..threads], |nth, scratch| {
        let next = || {
            let own = share(nth).next();
            own.or_else(|| (nth + 1..nth + threads).find_map(|other| share(other).next_back()))
        };
        for first in std::iter::from_fn(next).map(|batch| batch * size) {
            work(first, &items[first..items.len().min(first + size)], scratch);
        }
    });
}

/// Calls `work` on each of a few large items. The caller's thread takes them from the front, and the others from the back.
pub(crate) fn for_each_large<T>(
    items: impl DoubleEndedIterator<Item = T> + Send,
    in_parallel: bool,
    work: impl Fn(T) + Sync,
) {
    let items = Mutex::new(items);
    on_threads(&mut vec![(); thread_count(in_parallel)], |nth, ()| {
        let next = || {
            let mut items = items.lock().unwrap_or_else(PoisonError::into_inner);
            if nth == 0 { items.next() } else { items.next_back() }
        };
        std::iter::from_fn(next).for_each(&work);
    });
}

/// With the caller's.
fn thread_count(in_parallel: bool) -> usize {
    1 + ComputeTaskPool::try_get().filter(|_| in_parallel).map_or(0, |pool| pool.thread_num())
}

/// Calls `work` with each scratch space and its index, the first on the caller's thread and the others on the pool's.
fn on_threads<D: Send>(scratches: &mut [D], work: impl Fn(usize, &mut D) + Sync) {
    let (own, others) = scratches.split_first_mut().expect("there is at least one");
    if others.is_empty() {
        return work(0, own);
    }
    let (work, working) = (&work, &AtomicUsize::new(0));
    ComputeTaskPool::get().scope(|scope| {
        for (nth, scratch) in (1..).zip(others) {
            scope.spawn(async move {
                working.fetch_add(1, Ordering::Relaxed);
                work(nth, scratch);
                working.fetch_sub(1, Ordering::Relaxed);
            });
        }
        work(0, own);
        let finished = Instant::now();
        while working.load(Ordering::Relaxed) > 0 && finished.elapsed() < LONGEST_SPIN {
            std::hint::spin_loop();
        }
    });
}
