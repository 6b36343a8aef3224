//! Tests of the plugins through real apps, a module for each topic.
#![cfg(test)]

mod actions;
mod bad_packets;
mod bounds;
mod checker;
mod faults;
mod game;
mod interest;
mod manhattan;
mod motion;
mod random_worlds;
mod readme;
mod replication;
mod sessions;
mod setup;
mod udp;
