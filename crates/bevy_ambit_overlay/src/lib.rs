//! An egui overlay that shows Ambit's zones and bounds at work, in any game.
//!
//! ```no_run
//! # use {bevy::prelude::*, bevy_ambit::prelude::*};
//! use bevy_ambit_overlay::AmbitOverlayPlugin;
//!
//! App::new().add_plugins((DefaultPlugins, AmbitPlugins, AmbitOverlayPlugin::default())).run();
//! ```
//!
//! F1 shows and hides it. It draws through the game's own camera, 2D or 3D.
//!
//! Staleness, masters' positions and the zone sliders need the server's state. They work in a
//! server or host, in a client that has a [`ServerLink`] to a server in the same process, and in a remote client that a
//! [`RemoteInspectionPlugin`](bevy_ambit::inspect::RemoteInspectionPlugin) allows. With the `cluster` feature, so does a view of a cluster's partitions, loads, replicas and handoffs.

mod action_table;
mod budget;
mod camera;
#[cfg(feature = "cluster")]
mod cluster_view;
mod link;
mod panel;
mod plots;
mod plugin;
mod remote;
mod saving;
mod scene;
mod server;
mod settings;
mod style;
mod tick_view;
mod world_view;
mod zone_editor;

pub use self::{link::ServerLink, plugin::AmbitOverlayPlugin, settings::Overlay};
