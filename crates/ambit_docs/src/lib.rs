//! Tests the README and the pages in `docs/`.
//!
//! Each page is the documentation of one empty module, so `cargo test` compiles and runs its Rust blocks
//! as doctests. Mark a block `rust,no_run` if it opens a socket, a window or a file, or never returns.

#[cfg(test)]
mod tests;

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/actions.md")]
mod actions {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/architecture.md")]
mod architecture {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/authority.md")]
mod authority {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/browser.md")]
mod browser {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/budgets.md")]
mod budgets {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/cli.md")]
mod cli {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/cluster.md")]
mod cluster {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/debugging.md")]
mod debugging {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/demo.md")]
mod demo {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/deploying.md")]
mod deploying {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/engine.md")]
mod engine {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/evaluation.md")]
mod evaluation {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/faq.md")]
mod faq {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/levels.md")]
mod levels {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/limits.md")]
mod limits {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/messages.md")]
mod messages {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/operating.md")]
mod operating {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/overlay.md")]
mod overlay {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/papers.md")]
mod papers {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/performance.md")]
mod performance {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/physics.md")]
mod physics {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/protocol.md")]
mod protocol {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/replication.md")]
mod replication {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/sessions.md")]
mod sessions {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/store.md")]
mod store {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/switching.md")]
mod switching {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/testing.md")]
mod testing {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/ticks.md")]
mod ticks {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/upgrading.md")]
mod upgrading {}

#[cfg(doctest)]
#[doc = include_str!("../../../docs/visibility.md")]
mod visibility {}
