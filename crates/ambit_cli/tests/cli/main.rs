//! Runs the real `ambit` command.

mod arguments;
mod game;
mod harness;
mod importing;
mod worlds;
