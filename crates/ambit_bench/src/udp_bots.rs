//! Bots with a socket each, on loopback.

use std::{
    f32::consts::TAU,
    io::Read,
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use bevy_ambit::prelude::*;
use renetcode2::{ClientAuthentication, NetcodeClient};
use serde_json::{Value, json};

use crate::{
    Fallible,
    bot::{Bot, Script},
    bot_links::{BotLink, Dialer, Over},
    udp,
    walk::{Input, ROUND, TURN_CHANCE},
};

/// The bots take their turns in this many groups, spread over a round as real players would be.
const GROUPS: u32 = 20;
/// How many start to join in each group's turn.
const JOINING_AT_ONCE: usize = 8;

#[derive(clap::Args)]
pub struct Orders {
    #[arg(long)]
    port: u16,
    #[arg(long, value_enum)]
    over: Over,
    /// Of the server's web transports
    #[arg(long, default_value = "")]
    address: String,
    #[arg(long)]
    players: u32,
    /// The longest that they may run. They stop sooner when standard input, which has the key, ends
    #[arg(long)]
    seconds: u64,
}

struct Player {
    link: BotLink,
    netcode: NetcodeClient,
    bot: Bot,
    input: Input,
}

impl Player {
    fn new(
        id: usize,
        link: BotLink,
        server: SocketAddr,
        key: &TokenKey,
        script: &Script,
    ) -> Fallible<Self> {
        let token = key.issue(PlayerId(id as u64), server, udp::JOINING_TIME).to_bytes();
        let connect_token = renetcode2::ConnectToken::read(&mut &token[..])?;
        let now = SystemTime::UNIX_EPOCH.elapsed()?;
        let netcode = NetcodeClient::new(now, ClientAuthentication::Secure { connect_token })?;
        Ok(Self { link, netcode, bot: Bot::new(script), input: Input(0.0) })
    }

    fn take_turn(&mut self, script: &Script, now: Duration, rng: &mut fastrand::Rng) {
        self.link.receive(|datagram| {
            if let Some(packet) = self.netcode.process_packet(datagram) {
                self.bot.receive(script, packet, now);
            }
        });
        self.netcode.update(ROUND);
        if !self.netcode.is_connected() {
            if let Some((datagram, _)) = self.netcode.generate_ping() {
                self.link.send(datagram);
            }
            return;
        }
        if self.bot.joined {
            if rng.f32() < TURN_CHANCE {
                self.input = Input(rng.f32() * TAU);
            }
            self.bot.steer(&self.input);
        }
        self.bot.poll(script, now, |packet| {
            if let Ok((_, datagram)) = self.netcode.generate_payload_packet(packet) {
                self.link.send(datagram);
            }
        });
    }
}

pub fn run(orders: &Orders) -> Fallible<Value> {
    let mut key = [0; 32];
    std::io::stdin().read_exact(&mut key)?;
    let dismissal = std::thread::spawn(|| std::io::stdin().read(&mut [0]));
    rlimit::increase_nofile_limit(u64::from(orders.players) + 64)?;
    let (key, server) = (TokenKey::from_bytes(key), (Ipv4Addr::LOCALHOST, orders.port).into());
    let dialer = Dialer::new(orders.over, server, &orders.address);
    let walk = udp::walk(orders.players);
    let (script, mut rng) = (Script::of(walk, walk.reckoning), fastrand::Rng::with_seed(3));

    let (start, mut players) = (Instant::now(), Vec::new());
    for turn in 0.. {
        if dismissal.is_finished() || start.elapsed().as_secs() >= orders.seconds {
            break;
        }
        for id in (players.len()..orders.players as usize).take(JOINING_AT_ONCE) {
            players.push(Player::new(id, dialer.dial()?, server, &key, &script)?);
        }
        for player in players.iter_mut().skip((turn % GROUPS) as usize).step_by(GROUPS as usize) {
            player.take_turn(&script, start.elapsed(), &mut rng);
        }
        std::thread::sleep((ROUND * (turn + 1) / GROUPS).saturating_sub(start.elapsed()));
    }
    let replicas: usize = players.iter().map(|player| player.bot.replicas.len()).sum();
    Ok(json!({
        "bots_connected": players.iter().filter(|it| it.bot.joined && it.netcode.is_connected()).count(),
        "replicas_per_client": replicas as f64 / players.len() as f64,
    }))
}
