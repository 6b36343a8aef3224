//! How much of the heap is in use.

/// What glibc has handed out, with its own overhead. Asking it costs the timed code nothing, as a
/// counting allocator would.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn bytes_in_use() -> Option<usize> {
    use malloc_info::info::{SystemType, TotalType};

    let info = malloc_info::malloc_info().ok()?;
    let total = |sort| info.total.iter().find(|total| total.r#type == sort).map(|total| total.size);
    let arenas = info.system.iter().find(|system| system.r#type == SystemType::Current)?.size;
    (arenas + total(TotalType::Mmap)?)
        .checked_sub(total(TotalType::Fast)? + total(TotalType::Rest)?)
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn bytes_in_use() -> Option<usize> {
    None
}
