//! Builds Manhattan People for the browser, and serves it on loopback with servers and bots.
//!
//! Its arguments go to `manhattan_people web`, as in `cargo run --release -p manhattan_page -- --servers 2`.
//! With `--build-only` it prints the page's folder and size as JSON, and serves nothing.

use std::{
    error::Error,
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use flate2::{Compression, write::GzEncoder};
use serde_json::json;
use wasm_bindgen_cli_support::Bindgen;

const TARGET: &str = "wasm32-unknown-unknown";
const PAGE: &str = include_str!("../index.html");

type Fallible<T> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Fallible<()> {
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    // A folder of its own, so that a second toolchain does not make the native builds stale.
    let builds = std::env::var_os("CARGO_TARGET_DIR")
        .map_or(workspace.join("target"), PathBuf::from)
        .join("web");
    let builds = std::path::absolute(builds)?;
    let page = builds.join("page");

    let wasm = compile(&workspace, &builds)?;
    bind(&wasm, &page)?;
    let [size, gzipped] =
        ["game_bg.wasm", "game_bg.wasm.gz"].map(|name| fs::metadata(page.join(name)));
    let (size, gzipped) = (size?.len(), gzipped?.len());
    fs::write(page.join("index.html"), PAGE.replace("WASM_BYTES", &size.to_string()))?;
    eprintln!(
        "The game is {:.1} MB, and {:.1} MB to download.",
        size as f64 / 1e6,
        gzipped as f64 / 1e6
    );

    if arguments.iter().any(|argument| argument == "--build-only") {
        println!(
            "{}",
            json!({ "page": page.to_str(), "wasm_bytes": size, "wasm_bytes_gzipped": gzipped })
        );
        return Ok(());
    }
    let mut server = Command::new(env!("CARGO"));
    server.current_dir(&workspace).args([
        "run",
        "--release",
        "-p",
        "manhattan_people",
        "--no-default-features",
    ]);
    if server.args(["--", "web", "--page"]).arg(page).args(arguments).status()?.success() {
        Ok(())
    } else {
        Err("the server has failed; see above".into())
    }
}

/// Returns the module's path.
fn compile(workspace: &Path, builds: &Path) -> Fallible<PathBuf> {
    let mut cargo = Command::new(env!("CARGO"));
    // Where rustup cannot fetch the target, this names the `bin` folder of a toolchain that has it.
    if let Some(bin) =
        std::env::var_os("AMBIT_CROSS_TOOLCHAIN").filter(|bin| !bin.is_empty()).map(PathBuf::from)
    {
        cargo = Command::new(bin.join("cargo"));
        cargo.env("RUSTC", bin.join("rustc"));
    }
    cargo.current_dir(workspace).args([
        "build",
        "--locked",
        "-p",
        "manhattan_people",
        "--bin",
        "manhattan_people",
    ]);
    if !cargo
        .args(["--profile", "web", "--target", TARGET, "--target-dir"])
        .arg(builds)
        .status()?
        .success()
    {
        return Err(format!("the page was not built; if `core` or `std` is missing, run `rustup target add {TARGET}`").into());
    }
    Ok(builds.join(TARGET).join("web/manhattan_people.wasm"))
}

/// Writes the module with its JavaScript bindings, and a compressed copy, unless those are up to date.
fn bind(wasm: &Path, page: &Path) -> Fallible<()> {
    let compressed = page.join("game_bg.wasm.gz");
    let built_at = fs::metadata(wasm)?.modified()?;
    if fs::metadata(&compressed).and_then(|file| file.modified()).is_ok_and(|time| time > built_at)
    {
        return Ok(());
    }
    Bindgen::new()
        .input_path(wasm)
        .out_name("game")
        .web(true)?
        .typescript(false)
        .remove_name_section(true)
        .remove_producers_section(true)
        .generate(page)?;
    let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(&fs::read(page.join("game_bg.wasm"))?)?;
    Ok(fs::write(compressed, encoder.finish()?)?)
}
