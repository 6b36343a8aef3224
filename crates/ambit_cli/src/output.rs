//! Reports, progress and output files.

use std::{
    fs::{File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::error::Error;

/// A command's result, for people and for programs.
pub struct Report {
    text: String,
    json: Value,
    pub is_success: bool,
}

impl Report {
    pub fn new(text: String, json: Value) -> Self {
        Self { text, json, is_success: true }
    }

    pub fn print(&self, is_json: bool) -> io::Result<()> {
        if is_json {
            writeln!(io::stdout(), "{}", self.json)
        } else {
            writeln!(io::stdout(), "{}", self.text.trim_end())
        }
    }
}

/// Lines up the cells of each column.
pub fn table<const COLUMNS: usize>(rows: impl IntoIterator<Item = [String; COLUMNS]>) -> String {
    let rows = Vec::from_iter(rows);
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; COLUMNS]| {
        let cells =
            Vec::from_iter(row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")));
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// Counts rows on standard error, if that is a terminal, until it is dropped.
pub fn progress(verb: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg}: {human_pos} rows in {elapsed}");
    let bar = ProgressBar::new_spinner()
        .with_style(style.expect("the template is valid"))
        .with_message(verb)
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// A file that appears whole or not at all. On Unix, only its owner may read it.
pub struct OutputFile {
    pub draft: NamedTempFile,
    path: PathBuf,
    may_overwrite: bool,
}

impl OutputFile {
    pub fn create(path: &Path, may_overwrite: bool) -> Result<Self, Error> {
        if path.exists() && !path.is_file() {
            return Err(Error::Other(format!("{} is not a regular file", path.display())));
        }
        if path.exists() && !may_overwrite {
            return Err(Error::Exists(path.display().to_string()));
        }
        if File::open(path)
            .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
        {
            return Err(Error::Other(format!(
                "{} is in use by a server or another tool",
                path.display()
            )));
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let draft = NamedTempFile::new_in(folder.unwrap_or(Path::new(".")));
        // Its error would name the draft, and so repeat a part of the path that `redact` cannot recognise.
        let draft = draft.map_err(|cause| Error::of_file(path)(cause.kind().into()))?;
        Ok(Self { draft, path: path.into(), may_overwrite })
    }

    pub fn finish(self) -> Result<(), Error> {
        let Self { draft, path, may_overwrite } = self;
        draft.as_file().sync_all().map_err(Error::of_file(&path))?;
        let renamed =
            if may_overwrite { draft.persist(&path) } else { draft.persist_noclobber(&path) };
        renamed.map(drop).map_err(|failure| Error::of_file(&path)(failure.error))
    }
}
