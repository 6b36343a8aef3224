//! Why a command has failed.

use std::{io, path::Path};

use bevy_ambit_store::admin::AdminError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    World(AdminError),

    #[error("{0} exists already; give --force to overwrite it")]
    Exists(String),

    #[error("{name}: {cause}")]
    File { name: String, cause: io::Error },

    #[error("the output cannot be written: {0}")]
    Output(io::Error),

    #[error("line {line}: {cause}; nothing was imported")]
    Line { line: u64, cause: String },

    #[error("{0}")]
    Other(String),
}

impl Error {
    pub fn of_file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { name: path.display().to_string(), cause }
    }
}

impl From<AdminError> for Error {
    fn from(error: AdminError) -> Self {
        match error {
            AdminError::Exists { place } => Self::Exists(place),
            other => Self::World(other),
        }
    }
}
