//! Tests of the plugins through real apps, a module for each topic.
#![cfg(test)]

mod actions;
mod authority;
mod bad_packets;
mod bounds;
mod budgets;
mod checker;
mod evaluation;
mod faults;
mod files;
mod game;
mod hierarchies;
mod interest;
mod interplay;
mod levels;
mod limits;
mod manhattan;
mod messages;
mod motion;
mod options;
mod prediction;
mod random_worlds;
mod readme;
mod reconnecting;
mod references;
mod replication;
mod scale;
mod serial;
mod sessions;
mod setup;
mod spawning;
mod streaming;
mod tokens;
mod udp;
mod visibility;
