//! Turns a panic into a failure whose kind names the place.

use std::{
    cell::RefCell,
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

use crate::Failure;

thread_local! {
    /// `Some` while this thread is in [`catch`], with the first panic if there has been one.
    static CAUGHT: RefCell<Option<Option<Failure>>> = const { RefCell::new(None) };
}

pub fn catch(work: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
    static HOOK: Once = Once::new();
    HOOK.call_once(install_hook);
    CAUGHT.set(Some(None));
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    let caught = CAUGHT.take().flatten();
    result.unwrap_or_else(|_| Err(caught.unwrap_or(Failure::new("panic", "on another thread"))))
}

/// Panics outside [`catch`] are printed as ever.
fn install_hook() {
    let previous = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        CAUGHT.with_borrow_mut(|caught| {
            let Some(first) = caught else { return previous(info) };
            let place = info.location().map(ToString::to_string).unwrap_or_default();
            let message = info.payload_as_str().unwrap_or_default();
            first.get_or_insert(Failure::new(format!("panic at {place}"), message));
        });
    }));
}
