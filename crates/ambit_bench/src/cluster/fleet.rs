//! A cluster's server processes, and what they have said.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufRead, BufReader},
    net::{Ipv4Addr, SocketAddr},
    process::Command,
    sync::mpsc::{Receiver, Sender, channel},
    time::{Instant, SystemTime},
};

use bevy_ambit::TokenKey;

use super::server::{Counts, Line};
use crate::{Fallible, traders::Process};

pub struct Member {
    /// `None` once it has been killed, or has shut down.
    process: Option<Process>,
    is_shutting_down: bool,
    /// Its id and its address, while it is in the cluster.
    pub joined: Option<(u32, SocketAddr)>,
    pub counts: (Counts, Instant),
    /// Since when it has had each master.
    owns: BTreeMap<u64, SystemTime>,
    /// When it was killed or paused. It could store nothing from then until it joined again.
    struck: Option<SystemTime>,
}

pub struct Fleet {
    pub key: TokenKey,
    pub members: Vec<Member>,
    /// The ids of those that were killed or paused, with when.
    pub victims: Vec<(u32, Instant)>,
    pub fenced: u32,
    /// For the servers that are started from now on.
    pub arguments: Vec<String>,
    lines: (Sender<(usize, Line)>, Receiver<(usize, Line)>),
    tenures: Vec<Tenure>,
}

/// A master's id, and from when until when one server had it.
type Tenure = (u64, SystemTime, SystemTime);

impl Fleet {
    pub fn new(arguments: Vec<String>) -> Self {
        Self {
            key: TokenKey::generate(),
            members: Vec::new(),
            victims: Vec::new(),
            fenced: 0,
            arguments,
            lines: channel(),
            tenures: Vec::new(),
        }
    }

    pub fn start_one(&mut self) -> Fallible<()> {
        let mut process = Process::spawn(self.arguments.clone(), &self.key)?;
        let output = BufReader::new(process.0.stdout.take().expect("it was piped"));
        let (number, lines) = (self.members.len(), self.lines.0.clone());
        std::thread::spawn(move || {
            let read = output
                .lines()
                .map_while(Result::ok)
                .filter_map(|line| serde_json::from_str(&line).ok());
            read.for_each(|line| _ = lines.send((number, line)));
        });
        let counts = (Counts::default(), Instant::now());
        self.members.push(Member {
            process: Some(process),
            is_shutting_down: false,
            joined: None,
            counts,
            owns: BTreeMap::new(),
            struck: None,
        });
        Ok(())
    }

    /// The places of those that are in the cluster.
    pub fn serving(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|it| self.members[*it].joined.is_some()).collect()
    }

    /// Reads what they have said. Fails if one has exited by itself, or with an error.
    pub fn listen(&mut self) -> Fallible<()> {
        for (number, line) in self.lines.1.try_iter() {
            let member = &mut self.members[number];
            match line {
                Line::Joined { id, port } => {
                    (member.joined, member.struck) =
                        (Some((id, (Ipv4Addr::LOCALHOST, port).into())), None)
                }
                Line::Owns(id, true, time) => _ = member.owns.insert(id, time),
                Line::Owns(id, false, time) => {
                    let until = member.struck.map_or(time, |struck| struck.min(time));
                    self.tenures.extend(member.owns.remove(&id).map(|from| (id, from, until)));
                }
                Line::Fenced => (member.joined, self.fenced) = (None, self.fenced + 1),
                Line::Counts(counts) => member.counts = (counts, Instant::now()),
            }
        }
        for member in &mut self.members {
            match member.process.as_mut().and_then(|process| process.0.try_wait().ok()?) {
                Some(status) if status.success() && member.is_shutting_down => {
                    member.process = None;
                    member.joined = None;
                    member.struck = Some(SystemTime::now());
                }
                Some(status) => return Err(format!("a server has ended with {status}").into()),
                None => {}
            }
        }
        Ok(())
    }

    /// It counts as serving until it has exited.
    pub fn shut_down(&mut self, number: usize) -> Fallible<()> {
        self.members[number].is_shutting_down = true;
        self.signal(number, "-TERM")
    }

    fn strike(&mut self, number: usize) {
        let member = &mut self.members[number];
        self.victims.extend(member.joined.take().map(|(id, _)| (id, Instant::now())));
        member.struck.get_or_insert(SystemTime::now());
    }

    pub fn kill(&mut self, number: usize) {
        self.members[number].process = None;
        self.strike(number);
    }

    pub fn pause(&mut self, number: usize) -> Fallible<()> {
        self.signal(number, "-STOP").map(|()| self.strike(number))
    }

    pub fn signal(&self, number: usize, signal: &str) -> Fallible<()> {
        let id = self.members[number].process.as_ref().ok_or("that server is dead")?.0.id();
        let is_sent =
            Command::new("sh").args(["-c", &format!("kill {signal} {id}")]).status()?.success();
        if is_sent { Ok(()) } else { Err(format!("a server cannot be sent {signal}").into()) }
    }

    /// Kills them all, and counts the masters that two had at once.
    pub fn finish(mut self) -> Fallible<usize> {
        (0..self.members.len()).for_each(|number| self.kill(number));
        self.listen()?;
        for Member { owns, struck, .. } in self.members {
            self.tenures
                .extend(owns.into_iter().filter_map(|(id, from)| Some((id, from, struck?))));
        }
        Ok(overlaps(self.tenures))
    }
}

fn overlaps(mut tenures: Vec<Tenure>) -> usize {
    tenures.retain(|(_, from, until)| from < until);
    tenures.sort_unstable();
    let overlapping =
        tenures.windows(2).filter(|pair| pair[0].0 == pair[1].0 && pair[1].1 < pair[0].2);
    BTreeSet::from_iter(overlapping.map(|pair| pair[0].0)).len()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_tenures_of_one_master_that_overlap_count() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let tenures = [(1, 0, 5), (1, 5, 9), (2, 0, 9), (3, 4, 6), (3, 0, 9), (4, 0, 9), (4, 7, 3)];
        assert_eq!(overlaps(tenures.map(|(id, from, until)| (id, at(from), at(until))).into()), 1);
    }
}
