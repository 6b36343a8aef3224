//! Runs Manhattan People, as a native program or in a page.

#[cfg(target_family = "wasm")]
mod browser;
#[cfg(not(target_family = "wasm"))]
mod cli;
#[cfg(feature = "gui")]
mod gui;
#[cfg(not(target_family = "wasm"))]
mod headless;
mod inspection;
#[cfg(not(target_family = "wasm"))]
mod native;
#[cfg(not(target_family = "wasm"))]
mod report;
#[cfg(not(target_family = "wasm"))]
mod site;
mod snapshot;
#[cfg(not(target_family = "wasm"))]
mod town;
#[cfg(not(target_family = "wasm"))]
mod watch;
#[cfg(all(not(target_family = "wasm"), feature = "gui"))]
mod window;

#[cfg(target_family = "wasm")]
fn main() {
    browser::run();
}

#[cfg(not(target_family = "wasm"))]
fn main() -> std::process::ExitCode {
    native::run()
}
