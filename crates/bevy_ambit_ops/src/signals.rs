//! Turns the first signal into a [`Shutdown`], and ends the process at the second or at the deadline.
//!
//! A handler cannot be removed again, so one thread serves all the apps of a process for as long as that runs.

use std::{
    io,
    sync::{
        Arc, Mutex, Once, PoisonError, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bevy::{app::TerminalCtrlCHandlerPlugin, ecs::schedule::ScheduleCleanupPolicy, prelude::*};

use crate::shutdown::{self, Shutdown};

/// What shells report for a process that SIGINT has ended.
const INTERRUPTED: i32 = 130;

struct Subscriber {
    is_signalled: AtomicBool,
    deadline: Duration,
}

static SUBSCRIBERS: Mutex<Vec<Weak<Subscriber>>> = Mutex::new(Vec::new());

pub(crate) fn add(app: &mut App, deadline: Duration) {
    static START: Once = Once::new();
    let subscriber = Arc::new(Subscriber { is_signalled: AtomicBool::new(false), deadline });
    SUBSCRIBERS.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&subscriber));
    START.call_once(|| {
        if let Err(cause) = start() {
            error!("signals cannot be handled, so they will end the server with no drain: {cause}");
        }
    });
    let begin_if_signalled = move |mut shutdown: ResMut<Shutdown>| {
        if subscriber.is_signalled.load(Ordering::Relaxed) {
            shutdown.begin("the server is shutting down");
        }
    };
    app.add_systems(First, begin_if_signalled.before(shutdown::advance))
        .add_systems(Last, remove_bevys_handler.run_if(run_once));
}

/// `DefaultPlugins` would exit at the first Ctrl-C, before the drain. This waits for the end of the first frame, since
/// it builds the schedule, which `Startup` may still have to prepare for.
fn remove_bevys_handler(world: &mut World) {
    _ = world.try_schedule_scope(Update, |world, schedule| {
        let policy = ScheduleCleanupPolicy::RemoveSystemsOnly;
        // It fails if the app has no such system.
        _ = schedule.remove_systems_in_set(TerminalCtrlCHandlerPlugin::exit_on_flag, world, policy);
    });
}

/// The handlers are in place when this returns.
fn start() -> io::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
    let signals = {
        let _context = runtime.enter();
        Signals::listen()?
    };
    let thread = std::thread::Builder::new().name("ambit signals".into());
    thread.spawn(move || std::process::exit(runtime.block_on(watch(signals)))).map(drop)
}

/// Returns an exit code if the process has to be ended from here.
async fn watch(mut signals: Signals) -> i32 {
    signals.next().await;
    let Some(deadline) = tell_subscribers() else { return INTERRUPTED };
    match tokio::time::timeout(deadline, signals.next()).await {
        Ok(()) => {
            warn!("a second signal has come, so the server ends at once");
            INTERRUPTED
        }
        Err(_) => {
            error!("the server has not shut down within {deadline:?}, so it ends at once");
            1
        }
    }
}

/// Returns the longest of their deadlines, or `None` if no app is left.
fn tell_subscribers() -> Option<Duration> {
    let subscribers = SUBSCRIBERS.lock().unwrap_or_else(PoisonError::into_inner);
    let tell = |subscriber: Arc<Subscriber>| {
        subscriber.is_signalled.store(true, Ordering::Relaxed);
        subscriber.deadline
    };
    subscribers.iter().filter_map(Weak::upgrade).map(tell).max()
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals {
    interrupt: tokio::signal::windows::CtrlC,
    ctrl_break: tokio::signal::windows::CtrlBreak,
    close: tokio::signal::windows::CtrlClose,
    shutdown: tokio::signal::windows::CtrlShutdown,
}

#[cfg(windows)]
impl Signals {
    fn listen() -> io::Result<Self> {
        use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
        Ok(Self {
            interrupt: ctrl_c()?,
            ctrl_break: ctrl_break()?,
            close: ctrl_close()?,
            shutdown: ctrl_shutdown()?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.ctrl_break.recv() => {}
            _ = self.close.recv() => {}
            _ = self.shutdown.recv() => {}
        }
    }
}
