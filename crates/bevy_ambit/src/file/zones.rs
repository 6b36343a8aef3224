//! Zones in a TOML file.

use std::{collections::BTreeSet, fmt::Write, path::Path, time::Duration};

use ambit_core::zones::{Timeline, Zone, ZoneAxes, ZoneError, ZoneShape};
use serde::{Deserialize, de::DeserializeOwned};
use toml::Spanned;

use super::{
    FileError, TomlFile,
    advice::{Table, tables_of},
    lenient::fold,
};
use crate::replication::{visibility::Class, zones::ConsistencyZones};

/// The rest of the file is the game's.
#[derive(Deserialize)]
struct Document {
    zones: Option<Form>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, headed `[zones]`")]
struct Form {
    #[serde(default)]
    shape: Shape,
    #[serde(default)]
    axes: Axes,
    zone: Spanned<Vec<Ring>>,
    #[serde(default)]
    view: Vec<View>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Shape {
    #[default]
    Round,
    Square,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Axes {
    #[default]
    Xyz,
    Xy,
    Xz,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct View {
    class: Spanned<u16>,
    #[serde(default)]
    hidden: bool,
    #[serde(default)]
    zone: Vec<Ring>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with a `radius`")]
struct Ring {
    radius: Spanned<f32>,
    time_ms: Option<Millis>,
    sequence: Option<u32>,
    value: Option<Spanned<f32>>,
    fuzziness: Option<Spanned<f32>>,
    latency_ms: Option<Millis>,
    #[serde(default)]
    timeline: TimelineName,
    snapshot_every: Option<std::num::NonZeroU8>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum TimelineName {
    #[default]
    DeadReckoned,
    Interpolated,
    Predicted,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
struct Millis(Duration);

impl TryFrom<f64> for Millis {
    type Error = String;

    fn try_from(millis: f64) -> Result<Self, String> {
        let time = Duration::try_from_secs_f64(millis / 1e3);
        time.map(Self)
            .map_err(|_| format!("{millis} is not a time; give milliseconds, from zero up"))
    }
}

impl Ring {
    fn zone(&self) -> Zone {
        let number =
            |number: &Option<Spanned<f32>>| number.as_ref().map(|number| *number.get_ref());
        let mut zone = Zone::within(*self.radius.get_ref())
            .fuzziness(number(&self.fuzziness).unwrap_or(0.0))
            .latency(self.latency_ms.map_or(Duration::ZERO, |millis| millis.0));
        (zone.bounds.time, zone.bounds.sequence, zone.bounds.value) =
            (self.time_ms.map(|millis| millis.0), self.sequence, number(&self.value));
        zone.snapshot_interval = self.snapshot_every.map_or(Zone::SNAPSHOT_INTERVAL, u8::from);
        match self.timeline {
            TimelineName::DeadReckoned => zone,
            TimelineName::Interpolated => zone.interpolated(),
            TimelineName::Predicted => zone.predicted(),
        }
    }
}

impl TomlFile {
    /// Its `[zones]` table, if it has one. `docs/replication.md` in the repository has the keys.
    pub fn zones(&self) -> Result<Option<ConsistencyZones>, FileError> {
        self.zones_among(|| tables_of::<Document>("zones"))
    }

    /// Both [`parse`](Self::parse) and [`zones`](Self::zones). An error can then also name the right
    /// table for a key that has strayed from the one to the other.
    pub fn parse_with_zones<T: DeserializeOwned>(
        &self,
    ) -> Result<(T, Option<ConsistencyZones>), FileError> {
        let tables = || {
            let mut tables = tables_of::<T>("");
            tables.extend(tables_of::<Document>("zones"));
            tables
        };
        let zones = self.zones_among(tables)?;
        Ok((self.parse_among(tables)?, zones))
    }

    fn zones_among(
        &self,
        tables: impl FnOnce() -> Vec<Table>,
    ) -> Result<Option<ConsistencyZones>, FileError> {
        // Any other table is the game's, but passing over a slip in this one could show what should be hidden.
        for (key, value) in &self.root()? {
            let name = fold(key.get_ref());
            if name == "zone" || (name == "zones" && !value.get_ref().is_table()) {
                return Err(self.error(
                    Some(key.span()),
                    "zones go under `[zones]`, each headed `[[zones.zone]]`",
                ));
            }
        }
        let Some(Form { shape, axes, zone, view }) = self.parse_among::<Document>(tables)?.zones
        else {
            return Ok(None);
        };
        let locate = |rings: &[Ring], whole, error: ZoneError| {
            let number = match error {
                ZoneError::Radius { zone, .. } | ZoneError::Order { zone, .. } => {
                    Some(&rings[zone - 1].radius)
                }
                ZoneError::Value { zone, .. } => rings[zone - 1].value.as_ref(),
                ZoneError::Fuzziness { zone, .. } => rings[zone - 1].fuzziness.as_ref(),
                _ => None,
            };
            self.error(Some(number.map_or(whole, Spanned::span)), error.to_string())
        };
        let zones = ConsistencyZones::try_new(zone.get_ref().iter().map(Ring::zone));
        let mut zones = zones.map_err(|error| locate(zone.get_ref(), zone.span(), error))?;
        let mut classes = BTreeSet::new();
        for View { class, hidden, zone } in view {
            let (span, class) = (class.span(), Class(class.into_inner()));
            if !classes.insert(class.0) {
                return Err(
                    self.error(Some(span), format!("class {} has two views; keep one", class.0))
                );
            } else if hidden != zone.is_empty() {
                return Err(self.error(
                    Some(span),
                    "give this view either `hidden = true` or `[[zones.view.zone]]` tables",
                ));
            } else if hidden {
                zones = zones.hiding(class);
            } else {
                zones
                    .set_zones(Some(class), zone.iter().map(Ring::zone))
                    .map_err(|error| locate(&zone, span, error))?;
            }
        }
        let shape = match shape {
            Shape::Round => ZoneShape::Round,
            Shape::Square => ZoneShape::Square,
        };
        let axes = match axes {
            Axes::Xyz => ZoneAxes::Xyz,
            Axes::Xy => ZoneAxes::Xy,
            Axes::Xz => ZoneAxes::Xz,
        };
        Ok(Some(zones.with_shape(shape).with_axes(axes)))
    }
}

impl ConsistencyZones {
    /// Reads the `[zones]` table of a [TOML file](TomlFile), such as one that the overlay has saved.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let file = TomlFile::read(path)?;
        file.zones()?.ok_or_else(|| {
            file.error(None, "it has no zones; give each a table headed `[[zones.zone]]`")
        })
    }

    /// What [`load`](Self::load) reads.
    pub fn to_toml(&self) -> String {
        let mut text =
            format!("[zones]\nshape = \"{:?}\"\naxes = \"{:?}\"\n", self.shape(), self.axes())
                .to_lowercase();
        write_zones(&mut text, "zones.zone", self.zones());
        for (class, zones) in self.views() {
            let hidden = if zones.is_empty() { "hidden = true\n" } else { "" };
            _ = write!(text, "\n[[zones.view]]\nclass = {}\n{hidden}", class.0);
            write_zones(&mut text, "zones.view.zone", zones);
        }
        text
    }
}

fn write_zones(text: &mut String, table: &str, zones: &[Zone]) {
    let millis = |time: Duration| {
        format!("{:?}", time.as_nanos() as f64 / 1e6).trim_end_matches(".0").to_string()
    };
    for Zone { radius, bounds, service, timeline, snapshot_interval, .. } in zones {
        _ = writeln!(text, "\n[[{table}]]\nradius = {radius:?}");
        for (key, value) in [
            ("time_ms", bounds.time.map(millis)),
            ("sequence", bounds.sequence.map(|it| it.to_string())),
            ("value", bounds.value.map(|it| format!("{it:?}"))),
            ("fuzziness", (service.fuzziness > 0.0).then(|| format!("{:?}", service.fuzziness))),
            ("latency_ms", (!service.latency.is_zero()).then(|| millis(service.latency))),
            (
                "timeline",
                (*timeline != Timeline::DeadReckoned)
                    .then(|| format!("\"{timeline:?}\"").to_lowercase()),
            ),
            (
                "snapshot_every",
                (*snapshot_interval != Zone::SNAPSHOT_INTERVAL)
                    .then(|| snapshot_interval.max(&1).to_string()),
            ),
        ] {
            if let Some(value) = value {
                _ = writeln!(text, "{key} = {value}");
            }
        }
    }
}
