//! The commands that read or write a whole world.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, IsTerminal},
    path::Path,
};

use bevy_ambit_store::{
    Location,
    admin::{NewWorld, Snapshot, copy_world},
};
use indicatif::ProgressBar;
use serde_json::json;

use crate::{
    error::Error,
    export,
    output::{OutputFile, Report, progress},
};

pub fn export(
    world: &Location,
    output: Option<&Path>,
    force: bool,
    skip_damaged: bool,
) -> Result<Option<Report>, Error> {
    let Some(path) = output else {
        // The lines themselves show the progress there.
        let bar =
            if io::stdout().is_terminal() { ProgressBar::hidden() } else { progress("exporting") };
        export::write(
            &mut Snapshot::open(world)?,
            BufWriter::new(io::stdout().lock()),
            skip_damaged,
            &bar,
        )?;
        return Ok(None);
    };
    refuse_same_file(world, &Location::File(path.into()))?;
    let mut file = OutputFile::create(path, force)?;
    let bar = progress("exporting");
    export::write(
        &mut Snapshot::open(world)?,
        BufWriter::new(&mut file.draft),
        skip_damaged,
        &bar,
    )?;
    file.finish()?;
    Ok(Some(written("exported", &bar, &path.display().to_string())))
}

pub fn import(world: &Location, input: Option<&Path>, force: bool) -> Result<Report, Error> {
    let source: Box<dyn io::BufRead> = match input {
        Some(path) => {
            refuse_same_file(&Location::File(path.into()), world)?;
            Box::new(BufReader::new(File::open(path).map_err(Error::of_file(path))?))
        }
        None if io::stdin().is_terminal() => {
            return Err(Error::Other(
                "there is nothing to import; give --input FILE, or pipe an export in".into(),
            ));
        }
        None => Box::new(io::stdin().lock()),
    };
    let bar = progress("importing");
    export::read(source, NewWorld::create(world, force)?, &bar)?;
    Ok(written("imported", &bar, &world.to_string()))
}

pub fn copy(from: &Location, to: &Location, force: bool) -> Result<Report, Error> {
    refuse_same_file(from, to)?;
    let bar = progress("copying");
    copy_world(from, to, force, || bar.inc(1))?;
    Ok(written("copied", &bar, &to.to_string()))
}

fn refuse_same_file(from: &Location, to: &Location) -> Result<(), Error> {
    if let (Location::File(from), Location::File(to)) = (from, to)
        && let (Ok(from), Ok(to)) = (fs::canonicalize(from), fs::canonicalize(to))
        && from == to
    {
        return Err(Error::Other(format!("{} is given both to read and to write", to.display())));
    }
    Ok(())
}

fn written(verb: &str, bar: &ProgressBar, place: &str) -> Report {
    let rows = bar.position();
    Report::new(format!("{verb} {rows} rows to {place}"), json!({ "rows": rows, "to": place }))
}
