//! Runs a plan: sets up, takes the steps, heals, waits for convergence, and then audits the store.

mod apps;
mod events;
mod faults;
mod machines;
mod panics;

use std::hash::{DefaultHasher, Hash, Hasher};

use self::machines::Machines;
use crate::{
    Failure, Plan,
    ledger::{STALENESS, SharedLedger},
    oracle,
};

/// The full checks cost more than a frame does.
const FRAMES_BETWEEN_CHECKS: u32 = 4;

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// How many frames the worlds have to converge.
    pub patience: u32,
    /// Added to every app.
    pub plugin: fn(&mut bevy::app::App),
}

impl Default for Options {
    fn default() -> Self {
        // That covers a lease, a client's timeout and its grace, several times over.
        Self { patience: 400, plugin: |_| {} }
    }
}

/// What a run came to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The first check that did not hold, or the panic.
    pub failure: Option<Failure>,
    /// All that the ledger was told, a line each, after the number of its frame.
    pub history: Vec<String>,
}

impl Report {
    /// A hash of the history, which is the same whenever one build runs one plan.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.history.hash(&mut hasher);
        hasher.finish()
    }
}

/// Runs a plan on the calling thread. If it hangs, the plan is printed and the process ends.
pub fn run(plan: &Plan) -> Report {
    run_with(plan, Options::default())
}

pub(crate) fn run_with(plan: &Plan, Options { patience, plugin }: Options) -> Report {
    let ledger = SharedLedger::default();
    let failure =
        panics::catch(|| play(plan, Machines::new(plan, ledger.clone(), plugin), patience)).err();
    let history = std::mem::take(&mut ledger.lock().history);
    Report { failure, history }
}

fn play(plan: &Plan, mut machines: Machines, patience: u32) -> Result<(), Failure> {
    for server in 0..plan.deployment.servers() {
        machines.start_server(server);
        machines.step()?;
    }
    await_success(&mut machines, patience, 0, check_all)
        .map_err(|failure| during("setup", failure))?;
    for &step in &plan.steps {
        machines.ledger.lock().note(format_args!("> {step}"));
        events::take(&mut machines, step)?;
    }
    machines.step()?;

    machines.heal();
    // Long enough that all of it is stored.
    await_success(&mut machines, patience, STALENESS + 1, check_all)?;
    if plan.deployment.is_stored() {
        machines.restart_for_audit();
        let check = |machines: &Machines| {
            oracle::check_masters(&machines.settled_servers()?, &machines.ledger.lock())
        };
        await_success(&mut machines, patience, 0, check)
            .map_err(|failure| during("audit", failure))?;
    }
    Ok(())
}

fn during(phase: &str, failure: Failure) -> Failure {
    Failure { kind: format!("{} in the {phase}", failure.kind), ..failure }
}

fn check_all(machines: &Machines) -> Result<(), Failure> {
    let (servers, ledger) = (machines.settled_servers()?, machines.ledger.lock());
    oracle::check_masters(&servers, &ledger)?;
    oracle::check_convergence(&servers, &machines.players(), &ledger)
}

/// Runs until `check` has held for `frames` on end.
fn await_success(
    machines: &mut Machines,
    patience: u32,
    frames: u32,
    check: fn(&Machines) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let (mut waited, mut failed_at) = (0, 0);
    loop {
        machines.run_for(FRAMES_BETWEEN_CHECKS)?;
        waited += FRAMES_BETWEEN_CHECKS;
        match check(machines) {
            Ok(()) if waited - failed_at >= frames + FRAMES_BETWEEN_CHECKS => return Ok(()),
            Ok(()) => {}
            Err(failure) if waited >= patience => return Err(failure),
            Err(_) => failed_at = waited,
        }
    }
}
