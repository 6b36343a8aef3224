//! The source papers' experiments, on the real plugins in virtual time. `docs/papers.md` has the results.

mod arrows;
mod campus;
mod edara;
mod morgan;
mod seve;
mod vfc;
mod zhang;

use std::{fmt::Write, path::PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::{Fallible, plot};

/// Each with how many runs it makes.
const EXPERIMENTS: [(&str, u64, fn(&Lab) -> Finding); 8] = [
    ("vfc_bandwidth", 36, vfc::bandwidth),
    ("vfcls_sync", 2, vfc::synchronisation),
    ("seve_response", 28, seve::response),
    ("seve_density", 24, seve::density),
    ("seve_arrows", 14, arrows::run),
    ("edara_schedulers", 18, edara::run),
    ("zhang_levels", 7, zhang::run),
    ("morgan_interactions", 18, morgan::run),
];

#[derive(clap::Args)]
pub struct Workload {
    /// Run only these
    #[arg(long, value_delimiter = ',', value_parser = EXPERIMENTS.map(|it| it.0))]
    only: Vec<String>,
    /// The folder for tables.md and the plots
    #[arg(long, default_value = "target/papers")]
    out: PathBuf,
}

struct Lab(ProgressBar);

impl Lab {
    /// Counts a run.
    fn done<T>(&self, result: T) -> T {
        self.0.inc(1);
        result
    }
}

struct Finding {
    /// Each thing that the paper found, and whether our tables show the same in kind, though not in number.
    claims: Vec<(&'static str, bool)>,
    /// The first is plotted.
    tables: Vec<Table>,
}

struct Table {
    /// What the rows are, and what the numbers are.
    axes: (&'static str, &'static str),
    columns: Vec<&'static str>,
    /// NaN leaves a cell empty.
    rows: Vec<(String, Vec<f64>)>,
}

impl Table {
    fn new<L: ToString>(
        axes: (&'static str, &'static str),
        columns: &[&'static str],
        rows: impl IntoIterator<Item = (L, Vec<f64>)>,
    ) -> Self {
        Self {
            axes,
            columns: columns.into(),
            rows: rows.into_iter().map(|(label, cells)| (label.to_string(), cells)).collect(),
        }
    }

    fn column(&self, column: usize) -> Vec<f64> {
        self.rows.iter().map(|row| row.1[column]).collect()
    }

    fn markdown(&self) -> String {
        let cell = |it: &f64| match it.abs() {
            100.0.. => format!("{it:.0}"),
            0.0.. => format!("{}", (it * 100.0).round() / 100.0),
            _ => String::new(),
        };
        let rule = "| --- ".repeat(1 + self.columns.len());
        let mut text = format!(
            "{}:\n\n| {} | {} |\n{rule}|\n",
            self.axes.1,
            self.axes.0,
            self.columns.join(" | ")
        );
        for (label, cells) in &self.rows {
            _ = writeln!(
                text,
                "| {label} | {} |",
                Vec::from_iter(cells.iter().map(cell)).join(" | ")
            );
        }
        text
    }
}

pub fn run(Workload { only, out }: &Workload) -> Fallible<Value> {
    std::fs::create_dir_all(out)
        .map_err(|cause| format!("cannot make {}: {cause}", out.display()))?;
    let chosen = || {
        EXPERIMENTS.into_iter().filter(|it| only.is_empty() || only.iter().any(|name| name == it.0))
    };
    let style = ProgressStyle::with_template("{msg:20} {wide_bar} {pos}/{len} runs, {elapsed}")?;
    let lab = Lab(ProgressBar::new(chosen().map(|it| it.1).sum()).with_style(style));
    let (mut experiments, mut text) = (Vec::new(), String::new());
    for (name, _, experiment) in chosen() {
        lab.0.set_message(name);
        let Finding { claims, tables } = experiment(&lab);
        let holds = claims.iter().all(|it| it.1);
        let verdict = match claims.iter().any(|it| it.1) {
            _ if holds => "holds",
            true => "holds in part",
            false => "does not hold",
        };
        lab.0.suspend(|| eprintln!("{name} {verdict}"));
        let first = &tables[0];
        let series = Vec::from_iter(
            first.columns.iter().enumerate().map(|(n, name)| (*name, first.column(n))),
        );
        plot::lines(
            &out.join(format!("{name}.svg")),
            first.axes,
            &Vec::from_iter(first.rows.iter().map(|it| it.0.clone())),
            &series,
        )?;
        writeln!(text, "## {name} {verdict}\n\n| the paper found | here |\n| --- | --- |")?;
        for (claim, holds) in &claims {
            writeln!(text, "| {claim} | {} |", if *holds { "yes" } else { "no" })?;
        }
        text.push('\n');
        let paper = Vec::from_iter(claims.iter().map(|it| json!({ "claim": it.0, "holds": it.1 })));
        tables.iter().try_for_each(|table| writeln!(text, "{}", table.markdown()))?;
        std::fs::write(out.join("tables.md"), &text)?;
        let table = |it: &Table| json!({ "rows_are": it.axes.0, "cells_are": it.axes.1, "columns": it.columns, "rows": it.rows });
        experiments.push(json!({ "name": name, "paper": paper, "measured": Vec::from_iter(tables.iter().map(table)), "holds": holds }));
    }
    lab.0.finish_and_clear();
    Ok(json!({ "experiments": experiments }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_quick_experiments_hold_and_are_written_out() {
        let folder = tempfile::tempdir().unwrap();
        let only = ["seve_arrows", "morgan_interactions"].map(String::from).to_vec();
        let result = run(&Workload { only: only.clone(), out: folder.path().into() }).unwrap();
        let tables = std::fs::read_to_string(folder.path().join("tables.md")).unwrap();
        for (nth, name) in only.iter().enumerate() {
            assert_eq!(result["experiments"][nth]["holds"], true, "{tables}");
            assert!(tables.contains(name) && folder.path().join(format!("{name}.svg")).exists());
        }
    }
}
