//! Notices when a server has more work than time, says so, and decides what gives way.

use std::time::Duration;

use bevy::{platform::time::Instant, prelude::*, time::TimeUpdateStrategy};

use super::{role::serving, schedule::run_exiting, settings::AmbitSettings, stats::AmbitStats};

/// The load is judged over this long at a time.
const WINDOW: Duration = Duration::from_secs(1);
/// A frame is too long if its work takes over a round's interval, and over this.
const LEAST_LONG_FRAME: Duration = Duration::from_millis(100);
/// A window is late if rounds were held up for this share of it.
const LATE_SHARE: f32 = 0.1;
/// One late window is a hitch. So many in a row are overload.
const LATE_WINDOWS: u32 = 2;
/// A window is calm if no frame took this share of a long one. Recovery begins after so many of those.
const CALM_SHARE: f32 = 0.7;
const CALM_WINDOWS: u32 = 3;
/// The bounds loosen by this factor in each late window, and tighten by it in each calm one.
const LOOSENING_STEP: f32 = 1.5;
/// How long one frame may spend on clients' actions, with and without overload. Each frame would otherwise find more
/// of them waiting than the last, until clients timed out.
const ACTION_TIME_OVERLOADED: Duration = Duration::from_millis(250);
const ACTION_TIME: Duration = Duration::from_secs(2);

/// Stands in for the processor's clock, so that a test can overload a server in virtual time.
#[derive(Resource, Default)]
pub struct SimulatedWorkTime(pub Duration);

#[derive(Resource, Default)]
pub(crate) struct Overload {
    /// On the clock of [`work_time`](Self::work_time). It is `None` in virtual time.
    frame_began: Option<Duration>,
    first_action: Option<Duration>,
    epoch: Option<Instant>,
    window: Window,
    late_windows: u32,
    calm_windows: u32,
}

#[derive(Default)]
struct Window {
    elapsed: Duration,
    /// How much longer than they may its frames have worked.
    excess: Duration,
    longest_frame: Duration,
}

impl Overload {
    fn work_time(&mut self, simulated: Option<&SimulatedWorkTime>) -> Duration {
        simulated
            .map_or_else(|| self.epoch.get_or_insert_with(Instant::now).elapsed(), |time| time.0)
    }

    /// Whether this frame has spent all the time that it may on actions. Ask before each.
    pub fn is_out_of_action_time(
        &mut self,
        stats: &AmbitStats,
        simulated: Option<&SimulatedWorkTime>,
    ) -> bool {
        if self.frame_began.is_none() {
            return false;
        }
        let now = self.work_time(simulated);
        let allowed = if stats.is_overloaded { ACTION_TIME_OVERLOADED } else { ACTION_TIME };
        now.saturating_sub(*self.first_action.get_or_insert(now)) > allowed
    }
}

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<Overload>().add_systems(
        Main,
        (
            begin_frame.before(Main::run_main),
            end_frame.run_if(serving).after(Main::run_main).before(run_exiting),
        ),
    );
}

fn begin_frame(
    mut overload: ResMut<Overload>,
    strategy: Option<Res<TimeUpdateStrategy>>,
    simulated: Option<Res<SimulatedWorkTime>>,
) {
    let is_real_time = matches!(strategy.as_deref(), Some(TimeUpdateStrategy::Automatic));
    overload.frame_began =
        (is_real_time || simulated.is_some()).then(|| overload.work_time(simulated.as_deref()));
    overload.first_action = None;
}

fn end_frame(
    overload: ResMut<Overload>,
    simulated: Option<Res<SimulatedWorkTime>>,
    settings: Res<AmbitSettings>,
    time: Res<Time<Real>>,
    mut stats: ResMut<AmbitStats>,
) {
    let overload = overload.into_inner();
    let Some(began) = overload.frame_began else { return };
    let work = overload.work_time(simulated.as_deref()).saturating_sub(began);
    let long_frame = settings.round_interval.max(LEAST_LONG_FRAME);
    let window = &mut overload.window;
    // This frame's work shows in the next one's delta. Counting it now lets a very long frame end its window.
    window.elapsed += time.delta().max(work);
    window.excess += work.saturating_sub(long_frame);
    window.longest_frame = window.longest_frame.max(work);
    if window.elapsed < WINDOW {
        return;
    }
    let Window { elapsed, excess, longest_frame } = std::mem::take(window);
    let is_calm = longest_frame < long_frame.mul_f32(CALM_SHARE);
    let is_late = excess > elapsed.mul_f32(LATE_SHARE);
    overload.late_windows = if is_late { overload.late_windows.saturating_add(1) } else { 0 };
    overload.calm_windows = if is_calm { overload.calm_windows.saturating_add(1) } else { 0 };

    let factor = 1.0 + stats.loosening;
    if overload.late_windows >= LATE_WINDOWS {
        stats.loosening = (factor * LOOSENING_STEP - 1.0).min(settings.max_loosening.max(0.0));
        if !std::mem::replace(&mut stats.is_overloaded, true) {
            warn!(
                "the server is overloaded: frames take up to {longest_frame:.0?}, so rounds are late and actions may be \
                 dropped; lighten its work, spread it over more servers, or raise `AmbitSettings::max_loosening`"
            );
        }
    } else if stats.is_overloaded && overload.calm_windows >= CALM_WINDOWS {
        stats.loosening = (factor / LOOSENING_STEP - 1.0).max(0.0);
        stats.is_overloaded = stats.loosening > 0.0;
        if !stats.is_overloaded {
            info!("the server is no longer overloaded");
        }
    }
}
