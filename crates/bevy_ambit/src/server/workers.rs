//! Shares a round's viewers among threads.

use std::sync::{Mutex, PoisonError};

use bevy::tasks::ComputeTaskPool;

/// How many items a thread takes at a time: few enough that the threads finish together.
const BATCH: usize = 32;

/// Calls `work` on every item with its index, and with one of `desks`, which has the thread to itself.
/// With `in_parallel`, there is a desk for each of the pool's threads, and one for the caller's, which
/// works too: on two cores, Bevy's pool has only one thread.
pub(super) fn for_each<T: Sync, D: Default + Send>(
    items: &[T],
    desks: &mut Vec<D>,
    in_parallel: bool,
    work: impl Fn(usize, &T, &mut D) + Sync,
) {
    let pool = ComputeTaskPool::try_get().filter(|_| in_parallel);
    let threads = 1 + pool.map_or(0, |pool| pool.thread_num()).min(items.len().saturating_sub(1));
    if desks.len() < threads {
        desks.resize_with(threads, D::default);
    }
    let size = (items.len() / (threads * 4)).clamp(1, BATCH);
    let batches = Mutex::new((0..).step_by(size).zip(items.chunks(size)));
    let next_batch = || batches.lock().unwrap_or_else(PoisonError::into_inner).next();
    let toil = &|desk: &mut D| {
        for (first, batch) in std::iter::from_fn(next_batch) {
            (first..).zip(batch).for_each(|(index, item)| work(index, item, desk));
        }
    };
    let (own, others) = desks[..threads].split_first_mut().expect("there is at least one");
    match pool {
        Some(pool) => {
            pool.scope(|scope| {
                others.iter_mut().for_each(|desk| scope.spawn(async move { toil(desk) }));
                toil(own);
            });
        }
        None => toil(own),
    }
}
