//! The parts of a game, and the faults, that a plan can do without.

use super::syntax::words;

words! {
    /// A feature of the game, or a kind of fault. Each seed uses about half of them.
    Switch {
        /// Actions of level none that move coins.
        NoneActions "none-actions",
        /// Low actions that move coins.
        LowActions "low-actions",
        /// Medium and high actions that move coins.
        MediumActions "medium-actions",
        /// Exchanges.
        ExactActions "exact-actions",
        /// Actions are evaluated by their submitters.
        ClientEvaluation "client-evaluation",
        /// Actions are evaluated by every client.
        BroadcastEvaluation "broadcast-evaluation",
        /// An `ActionApplied` observer pays the actor.
        ObserverWages "observer-wages",
        /// A system pays every avatar that is `Owned`.
        SystemWages "system-wages",
        /// A system with no `With<Owned>` pays every purse.
        CarelessSystems "careless-systems",
        /// Entities are put under others, and taken off them.
        Hierarchies "hierarchies",
        /// `ChildOf` may form a cycle.
        Cycles "cycles",
        /// Entities that are not stored, which may be parents.
        Props "props",
        /// Players control entities that are not stored, and ride them.
        Mounts "mounts",
        /// Players control stored entities besides their avatars.
        Pets "pets",
        /// Systems despawn entities.
        Despawns "despawns",
        /// A `Despawn` observer drops loot.
        Loot "loot",
        /// Systems teleport entities.
        Teleports "teleports",
        /// Systems write enums, lists, maps and a component that is only stored.
        Values "values",
        /// The leading server writes a resource.
        Resources "resources",
        /// Systems write references.
        References "references",
        /// An enum has a variant that serde skips.
        SkippedVariants "skipped-variants",
        /// An action writes a component with a field that serde skips.
        SkippedFields "skipped-fields",
        /// A value cannot be encoded.
        Unencodable "unencodable",
        /// A required component is removed.
        Required "required",
        /// Entities get Bevy's `Disabled`.
        Disabling "disabling",
        /// Entities get the game's own disabling component.
        OwnDisabling "own-disabling",
        /// Masters and replicas are cloned.
        Cloning "cloning",
        /// Clients are granted a component, and write it.
        Grants "grants",
        /// Reliable messages go both ways.
        Messages "messages",
        /// Messages and writes come just before a disconnect or a despawn.
        LastWords "last-words",
        /// Players give tick inputs, and predict and interpolate what is near.
        Ticks "ticks",
        /// Players log out and in.
        Logouts "logouts",
        /// A server pauses `Time<Virtual>`.
        Pausing "pausing",
        /// The store's `hold_replication` is on.
        HoldReplication "hold-replication",
        /// Borders shift to follow the players.
        Rebalancing "rebalancing",
        /// Clients' links lose, delay, repeat and reorder packets, or are cut.
        LinkFaults "link-faults",
        /// So does the bus, which may also be partitioned.
        BusFaults "bus-faults",
        /// A cluster's store is down, slow or late in answering.
        StoreFaults "store-faults",
        /// Servers are killed.
        Kills "kills",
        /// Servers run no frames for a while.
        Freezes "freezes",
        /// Servers exit, leave, or close their sessions.
        Restarts "restarts",
        /// Clients are killed.
        ClientKills "client-kills",
        /// The wall clock steps.
        ClockSteps "clock-steps",
    }
}

impl Switch {
    /// Those that disturb connections, and so excuse the loss of a message.
    pub(super) const FAULTS: &[Self] = &[
        Self::LinkFaults,
        Self::BusFaults,
        Self::StoreFaults,
        Self::Kills,
        Self::Freezes,
        Self::ClientKills,
        Self::ClockSteps,
    ];

    /// Those that change the game's rules or settings, and so are listed in a plan. The others
    /// show only in its steps.
    pub(super) const OPTIONS: &[Self] = &[
        Self::ClientEvaluation,
        Self::BroadcastEvaluation,
        Self::ObserverWages,
        Self::SystemWages,
        Self::Loot,
        Self::SkippedVariants,
        Self::LastWords,
        Self::HoldReplication,
        Self::Rebalancing,
        Self::Ticks,
    ];
}
