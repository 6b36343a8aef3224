//! Makes a plan from a seed.
//!
//! Each seed turns on about half of the switches, since a run that does everything seldom does any
//! one thing twice. Related steps come in short bursts, so that they race.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{
    ActionLevel, Deployment, Event, Input, Kind, MAX_PLAYERS, Order, Plan, Step, StoreFault, Switch,
};

impl Plan {
    /// The plan of a seed, which uses none of the switches in `without`.
    pub fn generate(seed: u64, without: &[Switch]) -> Self {
        let mut rng = Rng::with_seed(seed);
        let deployment = match rng.u8(..100) {
            0..4 => Deployment::Host { is_stored: false },
            4..12 => Deployment::Host { is_stored: true },
            12..16 => Deployment::Dedicated { is_stored: false },
            16..28 => Deployment::Dedicated { is_stored: true },
            28..32 => Deployment::Cluster(1),
            32..68 => Deployment::Cluster(2),
            68..86 => Deployment::Cluster(3),
            86..94 => Deployment::RoundRobin(rng.u8(2..=3)),
            _ => Deployment::Cluster(rng.u8(4..=9)),
        };
        let players = rng.u8(2..=3) + u8::from(deployment.servers() > 3);
        let chosen = Switch::ALL.iter().copied().filter(|_| rng.bool());
        let mut switches = BTreeSet::from_iter(chosen.filter(|switch| !without.contains(switch)));
        // Some promises hold only while nothing fails.
        if rng.u8(..4) == 0 {
            switches.retain(|switch| !Switch::FAULTS.contains(switch));
        }
        let options = Switch::OPTIONS.iter().copied().filter(|option| switches.contains(option));
        let plan = Self { seed, deployment, players, options: options.collect(), steps: vec![] };
        let mut generator = Generator { rng, plan, switches, things: Vec::new() };
        generator.write_steps();
        generator.plan
    }
}

struct Generator {
    rng: Rng,
    plan: Plan,
    switches: BTreeSet<Switch>,
    /// What the steps so far would have spawned, besides the avatars.
    things: Vec<(u16, Kind)>,
}

impl Generator {
    fn write_steps(&mut self) {
        for kind in [Kind::Coin, Kind::Coin, Kind::Crate, Kind::Crate] {
            self.spawn(kind);
        }
        if self.switches.contains(&Switch::Loot) || self.switches.contains(&Switch::LastWords) {
            self.spawn(Kind::Monster);
        }
        self.wait(6);
        let switches = Vec::from_iter(self.switches.iter().copied());
        for _ in 0..self.rng.u8(15..40) {
            match (self.rng.u8(..10), self.rng.choice(&switches)) {
                (0..2, _) | (_, None) => self.walk(),
                (2, _) => self.trade_at_any_level(),
                (_, Some(&switch)) => self.exercise(switch),
            }
            self.wait_up_to(4);
        }
    }

    fn exercise(&mut self, switch: Switch) {
        let player = self.player();
        match switch {
            Switch::NoneActions => self.trade(ActionLevel::None),
            Switch::LowActions => self.trade(ActionLevel::Low),
            Switch::MediumActions => {
                let level = self.pick(&[ActionLevel::Medium, ActionLevel::High]);
                self.trade(level);
            }
            Switch::ExactActions => self.trade(ActionLevel::Exact),
            Switch::ClientEvaluation | Switch::BroadcastEvaluation | Switch::HoldReplication => {
                self.trade_at_any_level()
            }
            Switch::ObserverWages | Switch::SystemWages => self.pay_a_walker(),
            Switch::Rebalancing => self.walk(),
            Switch::CarelessSystems => self.on_one_server(Order::Rain {}),
            Switch::Hierarchies
            | Switch::Cycles
            | Switch::Props
            | Switch::Mounts
            | Switch::Pets => {
                self.build(switch);
            }
            Switch::Despawns => {
                let id = self.thing(&[Kind::Crate, Kind::Prop, Kind::Pet]);
                self.order(Order::Despawn { id });
            }
            Switch::Loot | Switch::LastWords => match self.rng.u8(..4) {
                0 if self.switches.contains(&Switch::Restarts) => {
                    self.stop_server(Switch::Restarts)
                }
                1 if self.switches.contains(&Switch::Logouts) => self.exercise(Switch::Logouts),
                _ => {
                    let id = self.thing(&[Kind::Monster]);
                    self.things.retain(|thing| thing.0 != id);
                    self.order(Order::Despawn { id });
                    self.spawn(Kind::Monster);
                }
            },
            Switch::Teleports => {
                let id = self.thing(&[Kind::Crate, Kind::Coin, Kind::Prop]);
                let (x, z) = self.place();
                self.order(Order::Teleport { id, x, z });
            }
            Switch::Values
            | Switch::References
            | Switch::SkippedVariants
            | Switch::SkippedFields
            | Switch::Unencodable
            | Switch::Required
            | Switch::Disabling
            | Switch::OwnDisabling
            | Switch::Cloning
            | Switch::Grants => self.change_crate(switch),
            Switch::Resources => {
                let day = self.rng.u8(..);
                self.order(Order::Dawn { day });
            }
            Switch::Messages => {
                self.input(player, Input::Say {});
                self.order(Order::Tell { player });
            }
            Switch::Ticks => {
                let pace = self.rng.i8(-3..=3);
                self.input(player, Input::Pace { pace });
                for _ in 0..self.rng.u8(..4) {
                    self.input(player, Input::Stomp {});
                    self.wait_up_to(3);
                }
            }
            Switch::Logouts => {
                self.input(player, Input::LogOut {});
                self.wait_up_to(15);
                if self.rng.u8(..4) > 0 {
                    self.event(Event::LogIn { player });
                }
            }
            Switch::Pausing => {
                self.walk();
                self.wait_up_to(6);
                let server = self.server();
                self.event(Event::Pause { server, frames: 10 });
            }
            Switch::LinkFaults
            | Switch::BusFaults
            | Switch::StoreFaults
            | Switch::Freezes
            | Switch::ClientKills
            | Switch::ClockSteps => self.disturb(switch),
            Switch::Kills | Switch::Restarts => self.stop_server(switch),
        }
    }

    fn walk(&mut self) {
        let (player, (x, z)) = (self.player(), self.place());
        self.input(player, Input::Walk { x, z });
    }

    /// One player earns by walking, while another's action may have borrowed its avatar.
    fn pay_a_walker(&mut self) {
        let (walker, (x, z)) = (self.player(), self.place());
        let giver = (walker + 1) % self.plan.players;
        self.input(giver, Input::Give { to: walker.into(), level: ActionLevel::Medium });
        for _ in 0..self.rng.u8(2..8) {
            self.input(walker, Input::Walk { x, z });
            self.wait(1);
        }
    }

    fn trade_at_any_level(&mut self) {
        let levels = [Switch::LowActions, Switch::MediumActions, Switch::ExactActions];
        let switch = self.pick(&levels);
        if self.switches.contains(&switch) {
            self.exercise(switch);
        }
    }

    /// Several players go for one coin, or pay each other.
    fn trade(&mut self, level: ActionLevel) {
        let contested = (self.rng.u8(..3) == 0).then(|| self.thing(&[Kind::Coin]));
        for _ in 0..self.rng.u8(1..=4) {
            let player = self.player();
            let input = match contested {
                Some(coin) => Input::PickUp { coin, level },
                None if self.rng.u8(..6) == 0 => {
                    let (x, z) = self.place();
                    Input::Drop { coin: self.new_id(Kind::Coin), x, z }
                }
                None => {
                    let other = (player + self.rng.u8(1..self.plan.players)) % self.plan.players;
                    Input::Give { to: other.into(), level }
                }
            };
            self.input(player, input);
            self.wait_up_to(1);
        }
        if let Some(coin) = contested {
            self.things.retain(|thing| thing.0 != coin || self.rng.u8(..4) == 0);
        }
    }

    fn build(&mut self, switch: Switch) {
        let player = self.player();
        let any = [Kind::Crate, Kind::Avatar, Kind::Pet, Kind::Prop];
        match switch {
            Switch::Mounts | Switch::Pets => {
                let kind = if switch == Switch::Mounts { Kind::Mount } else { Kind::Pet };
                let id = self.new_id(kind);
                self.order(Order::Summon { id, kind, player });
                if kind == Kind::Mount {
                    self.wait_up_to(3);
                    let rider = if self.rng.bool() { player } else { self.player() };
                    self.order(Order::Attach { id: rider.into(), parent: id });
                }
            }
            Switch::Props => {
                let parent = self.spawn(Kind::Prop);
                self.wait_up_to(6);
                let id = self.thing(&any);
                self.order(Order::Attach { id, parent });
            }
            Switch::Cycles => {
                let (first, second) = (self.thing(&any), self.thing(&any));
                self.order(Order::Tangle { id: first, parent: second });
                self.wait_up_to(2);
                self.order(Order::Tangle { id: second, parent: first });
            }
            _ => {
                let (id, parent) = (self.thing(&any), self.thing(&any));
                if self.rng.u8(..4) == 0 {
                    self.order(Order::Detach { id });
                } else {
                    // Of the two, only one is allowed.
                    self.order(Order::Attach { id, parent });
                    self.order(Order::Attach { id: parent, parent: id });
                }
            }
        }
    }

    fn change_crate(&mut self, switch: Switch) {
        let (id, value, player) = (self.thing(&[Kind::Crate]), self.rng.u8(1..), self.player());
        match switch {
            Switch::References => {
                let target = self.thing(&[Kind::Crate]);
                self.order(Order::Aim { id, target });
            }
            Switch::SkippedVariants => self.order(Order::Bless { id, value }),
            Switch::SkippedFields => self.input(player, Input::Open { id }),
            Switch::Unencodable => self.order(Order::Curse { id }),
            Switch::Required => self.order(Order::Strip { id }),
            Switch::Disabling | Switch::OwnDisabling => {
                self.order(Order::Disable { id, own: switch == Switch::OwnDisabling });
                self.wait_up_to(4);
                self.order(Order::Write { id, value });
                self.wait_up_to(4);
                if self.rng.bool() {
                    self.order(Order::Enable { id });
                }
            }
            Switch::Cloning => {
                let copy = self.new_id(Kind::Crate);
                self.on_one_server(Order::Clone { id, copy });
            }
            Switch::Grants => {
                self.order(Order::Grant { id, player });
                self.wait_up_to(8);
                self.input(player, Input::Turn { id, value });
            }
            _ => {
                let id = self.thing(&[Kind::Crate, Kind::Avatar, Kind::Pet, Kind::Prop]);
                self.order(Order::Write { id, value });
            }
        }
    }

    fn disturb(&mut self, switch: Switch) {
        let (player, servers) = (self.player(), self.servers());
        let (loss, delay) = (self.pick(&[0, 10, 30, 100]), self.pick(&[0, 60, 200]));
        // A lease is 20 frames, and a client's timeout 50.
        let frames = self.pick(&[3, 8, 16, 22, 35, 70]);
        let is_cluster = self.plan.deployment.is_cluster();
        let event = match switch {
            Switch::LinkFaults => Event::Link { player, loss, delay, frames },
            Switch::BusFaults if is_cluster && self.rng.bool() => {
                Event::Bus { loss, delay, frames }
            }
            Switch::BusFaults if is_cluster => Event::Partition { servers, frames },
            Switch::StoreFaults if is_cluster => {
                Event::Store { fault: self.pick(StoreFault::ALL), servers, frames }
            }
            Switch::Freezes => Event::Freeze { servers, frames },
            Switch::ClientKills => Event::KillClient { player },
            Switch::ClockSteps => Event::StepClock {
                server: self.server(),
                seconds: self.pick(&[-3_600, -5, 5, 3_600]),
            },
            _ => return,
        };
        self.event(event);
    }

    fn stop_server(&mut self, switch: Switch) {
        let server = self.server();
        match (switch, self.rng.u8(..4)) {
            (Switch::Kills, 0) => self.event(Event::KillAll {}),
            (Switch::Kills, _) => self.event(Event::Kill { server }),
            (_, 0) => self.event(Event::Exit { server }),
            (_, 1) => self.event(Event::Leave { server }),
            _ => self.plan.steps.push(Step::Server(server, Order::Close {})),
        }
        self.wait_up_to(25);
        if self.plan.deployment.servers() == 1 || self.rng.u8(..4) > 0 {
            self.event(Event::Start { server });
            self.wait_up_to(25);
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn player(&mut self) -> u8 {
        self.rng.u8(..self.plan.players)
    }

    fn server(&mut self) -> u8 {
        self.rng.u8(..self.plan.deployment.servers())
    }

    /// One server, some, or all.
    fn servers(&mut self) -> u16 {
        let all = (1 << self.plan.deployment.servers()) - 1;
        match self.rng.u8(..4) {
            0 => all,
            1 => self.rng.u16(1..=all),
            _ => 1 << self.server(),
        }
    }

    /// Mostly near the middle, where the first border is and every player can see.
    fn place(&mut self) -> (i16, i16) {
        let reach = self.pick(&[12, 30, 30, 80]);
        (self.rng.i16(-reach..=reach), self.rng.i16(-20..=20))
    }

    fn new_id(&mut self, kind: Kind) -> u16 {
        // Each spawn is a step of its own, so this never repeats.
        let id = u16::from(MAX_PLAYERS) + self.plan.steps.len() as u16;
        self.things.push((id, kind));
        id
    }

    fn spawn(&mut self, kind: Kind) -> u16 {
        let (id, (x, z)) = (self.new_id(kind), self.place());
        self.on_one_server(Order::Spawn { id, kind, x, z });
        id
    }

    /// An entity of one of these kinds. If there is none, one of the first kind is spawned.
    fn thing(&mut self, kinds: &[Kind]) -> u16 {
        let avatars = (0..self.plan.players).map(|player| (player.into(), Kind::Avatar));
        let all = avatars.chain(self.things.iter().copied());
        let ids = Vec::from_iter(all.filter(|thing| kinds.contains(&thing.1)).map(|thing| thing.0));
        if !ids.is_empty() {
            return self.pick(&ids);
        }
        let id = self.spawn(kinds[0]);
        self.wait_up_to(10);
        id
    }

    fn input(&mut self, player: u8, input: Input) {
        self.plan.steps.push(Step::Player(player, input));
    }

    fn order(&mut self, order: Order) {
        self.plan.steps.push(Step::Servers(order));
    }

    fn on_one_server(&mut self, order: Order) {
        let server = self.server();
        self.plan.steps.push(Step::Server(server, order));
    }

    fn event(&mut self, event: Event) {
        self.plan.steps.push(Step::Event(event));
    }

    fn wait(&mut self, frames: u8) {
        match self.plan.steps.last_mut() {
            Some(Step::Event(Event::Wait { frames: earlier })) => {
                *earlier = earlier.saturating_add(frames);
            }
            _ if frames == 0 => {}
            _ => self.event(Event::Wait { frames }),
        }
    }

    fn wait_up_to(&mut self, most: u8) {
        let frames = self.rng.u8(..=most);
        self.wait(frames);
    }
}
