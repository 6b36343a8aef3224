//! The `world` commands.

mod check;
mod info;
mod transfer;

pub use self::{
    check::check,
    info::info,
    transfer::{copy, export, import},
};
