//! Looks for damage in a world.

use bevy_ambit_store::{
    Location,
    admin::{AdminError, KnownShapes, RowKind, Snapshot, StoredRow},
};
use serde_json::json;

use crate::{
    error::Error,
    export::misfit,
    output::{Report, progress},
};

const MOST_LISTED: usize = 100;

#[derive(Default)]
struct Problems {
    listed: Vec<String>,
    count: u64,
}

impl Problems {
    fn add(&mut self, problem: String) {
        self.count += 1;
        if self.listed.len() < MOST_LISTED {
            self.listed.push(problem);
        }
    }
}

/// What has been seen of one entity's rows, which come together.
#[derive(Default)]
struct EntityRows {
    id: u64,
    exists: bool,
    has_values: bool,
}

impl EntityRows {
    fn check(&self, problems: &mut Problems) {
        if self.id != StoredRow::GLOBAL && self.has_values && !self.exists {
            problems.add(format!(
                "entity {} has values but no row `ambit.entity`, so no game loads it",
                self.id
            ));
        }
    }
}

pub fn check(world: &Location) -> Result<Report, Error> {
    let bar = progress("checking");
    let mut snapshot = Snapshot::open(world)?;
    let shapes = KnownShapes::read(&mut snapshot)?;
    let mut problems = Problems::default();
    let mut entity = EntityRows::default();
    let mut unshaped = 0_u64;
    let mut greatest_id = 0;
    for row in snapshot.rows() {
        bar.inc(1);
        let row = match row {
            Ok(row) => row,
            Err(damage @ AdminError::DamagedRow { .. }) => {
                problems.add(damage.to_string());
                continue;
            }
            Err(other) => return Err(other.into()),
        };
        if row.entity != entity.id {
            entity.check(&mut problems);
            entity = EntityRows { id: row.entity, ..EntityRows::default() };
        }
        if let Some(fault) = row.fault() {
            problems.add(fault);
        }
        greatest_id = greatest_id.max(row.greatest_id());
        entity.exists |= row.kind() == RowKind::Entity;
        entity.has_values |= row.kind() == RowKind::Value;
        match shapes.of(&row).filter(|shape| shape.is_complete()) {
            Some(shape) => {
                if let Some(cause) = misfit(shape, &row.body) {
                    problems.add(format!(
                        "`{}` of entity {} does not fit its shape: {cause}",
                        row.name, row.entity
                    ));
                }
            }
            None => unshaped += u64::from(row.kind() == RowKind::Value),
        }
    }
    entity.check(&mut problems);
    if greatest_id > snapshot.header().last_id {
        problems.add(format!(
            "a server could give out the id {greatest_id} again; export the world and import it"
        ));
    }

    let (rows, Problems { listed, count }) = (bar.position(), problems);
    let mut text: String = listed.iter().map(|problem| format!("{problem}\n")).collect();
    text += &format!("{world}: {rows} rows; problems: {count}");
    if unshaped > 0 {
        text += &format!(
            "\n{unshaped} values have no shape on record, so only their checksums were checked"
        );
    }
    let json = json!({ "rows": rows, "problem_count": count, "problems": listed, "values_without_shape": unshaped });
    let mut report = Report::new(text, json);
    report.is_success = count == 0;
    Ok(report)
}
