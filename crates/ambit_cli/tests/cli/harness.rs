//! Runs the command, on worlds in throwaway places.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use bevy_ambit_store::Location;
use serde_json::Value;
use tempfile::TempDir;

pub const FORMAT_1: &[u8] = include_bytes!("../../../bevy_ambit_store/fixtures/format_1.world");
pub const FORMAT_2: &[u8] = include_bytes!("../../../bevy_ambit_store/fixtures/format_2.world");
/// Never replace these two, since every later release must import them.
pub const EXPORT_OF_FORMAT_1: &str = include_str!("../../fixtures/format_1.jsonl");
pub const EXPORT_OF_FORMAT_2: &str = include_str!("../../fixtures/format_2.jsonl");

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub output: String,
    pub errors: String,
}

impl Run {
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.code == 0 && self.errors.is_empty(), "{self:#?}");
        self.output
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    #[track_caller]
    pub fn fails_with(self, words: &str) {
        assert!(self.code == 1 && self.errors.contains(words), "no `{words}` in {self:#?}");
    }
}

pub fn ambit(arguments: &[&str]) -> Run {
    ambit_reading(arguments, "")
}

/// The exit code of a command whose output goes to a pipe that nobody reads any more.
pub fn code_with_no_reader(arguments: &[&str]) -> Option<i32> {
    let (_, writer) = std::io::pipe().unwrap();
    Command::new(env!("CARGO_BIN_EXE_ambit"))
        .args(arguments)
        .stdout(writer)
        .status()
        .unwrap()
        .code()
}

pub fn ambit_reading(arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ambit"));
    command.args(arguments).env_remove("AMBIT_WORLD");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // It may refuse before it has read everything.
    _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let ended = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        code: ended.status.code().unwrap(),
        output: text(ended.stdout),
        errors: text(ended.stderr),
    }
}

/// Where a world may be put.
pub struct Place {
    /// As the command takes it.
    pub name: String,
    pub folder: TempDir,
}

impl Place {
    pub fn file() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { name: folder.path().join("my town.world").to_str().unwrap().into(), folder }
    }

    pub fn file_with(contents: impl AsRef<[u8]>) -> Self {
        let place = Self::file();
        std::fs::write(&place.name, contents).unwrap();
        place
    }

    pub fn postgres() -> Self {
        let server = std::env::var("AMBIT_TEST_POSTGRES").expect("scripts/test-services sets this");
        let database = format!("world_{}", fastrand::u64(..));
        let mut administrator = postgres::Client::connect(&server, postgres::NoTls).unwrap();
        administrator.batch_execute(&format!("CREATE DATABASE {database}")).unwrap();
        Self { name: format!("{}/{database}", server.rsplit_once('/').unwrap().0), ..Self::file() }
    }

    pub fn location(&self) -> Location {
        if self.name.contains("://") {
            Location::Postgres(self.name.clone())
        } else {
            Location::File((&self.name).into())
        }
    }

    #[track_caller]
    pub fn export(&self) -> String {
        ambit(&["world", "export", &self.name]).succeeds()
    }

    pub fn import(&self, export: impl AsRef<[u8]>) -> Run {
        ambit_reading(&["world", "import", &self.name], export)
    }

    pub fn overwrite(&self, export: impl AsRef<[u8]>) -> Run {
        ambit_reading(&["world", "import", &self.name, "--force"], export)
    }

    pub fn count_files(&self) -> usize {
        std::fs::read_dir(&self.folder).unwrap().count()
    }
}

/// Runs each test on files, and on PostgreSQL.
macro_rules! on_both_back_ends {
    ($($test:ident),* $(,)?) => {
        mod on_a_file {
            $(#[test]
            fn $test() {
                super::$test(crate::harness::Place::file);
            })*
        }

        mod on_postgres {
            $(#[test]
            #[ignore = "needs scripts/test-services"]
            fn $test() {
                super::$test(crate::harness::Place::postgres);
            })*
        }
    };
}

pub(crate) use on_both_back_ends;
