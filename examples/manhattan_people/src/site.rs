//! Runs a town, and serves its page and its login endpoint on loopback.

use std::{io::Cursor, net::Ipv4Addr, path::Path, sync::Arc, time::Instant};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use manhattan_people::{SharedRules, Steering, market};
use serde_json::{Map, Value};
use tiny_http::{Header, Method, Request, Response, Server};

use crate::{
    cli::{Cli, Serving},
    report::Report,
    snapshot,
    town::Town,
};

/// A bot's player number is this much above its own, since the first player starts in the middle.
const FIRST_BOT: u32 = 100;

struct File {
    path: &'static str,
    content_type: &'static str,
    is_gzipped: bool,
    bytes: Arc<[u8]>,
}

type Answer = Response<Cursor<Arc<[u8]>>>;

/// `None` means that the cause has been logged.
pub fn run(cli: &Cli, serving: &Serving) -> Option<Report> {
    let files = read_page(&serving.page).map_err(|cause| error!("{cause}")).ok()?;
    let http = Server::http((Ipv4Addr::LOCALHOST, serving.port));
    let http = http
        .map_err(|cause| {
            error!("cannot serve on port {}: {cause}; choose another with --port", serving.port)
        })
        .ok()?;

    let mut town = Town::new(cli.game());
    town.uses_web = true;
    town.require_tokens();
    town.start_servers(cli.scenario.servers, |_| {})?;
    town.start_bots(cli, cli.scenario.bots, |town, number| town.entrance(FIRST_BOT + number));
    println!("Open http://{}/", http.server_addr());

    let started = Instant::now();
    while cli.seconds.is_none_or(|length| started.elapsed() < length) {
        town.step();
        if let Ok(Some(request)) = http.try_recv() {
            let answer = answer(&request, &files, &mut town, cli, serving);
            // A slow download must not hold up the town.
            std::thread::spawn(move || request.respond(answer));
        }
    }
    town.flush()?;
    let mut report = Report::default();
    report.add_cluster(&town);
    Some(report)
}

fn read_page(folder: &Path) -> Result<Vec<File>, String> {
    let read = |(path, name, content_type): (_, &str, _)| {
        let file = folder.join(name);
        let bytes = std::fs::read(&file).map_err(|cause| {
            format!("{} cannot be read: {cause}; `cargo run --release -p manhattan_page` builds the page", file.display())
        })?;
        Ok(File { path, content_type, is_gzipped: name.ends_with(".gz"), bytes: bytes.into() })
    };
    let files = [
        ("/", "index.html", "text/html; charset=utf-8"),
        ("/game.js", "game.js", "text/javascript"),
        ("/game_bg.wasm", "game_bg.wasm.gz", "application/wasm"),
    ];
    files.into_iter().map(read).collect()
}

fn answer(
    request: &Request,
    files: &[File],
    town: &mut Town,
    cli: &Cli,
    serving: &Serving,
) -> Answer {
    let (path, query) = request.url().split_once('?').unwrap_or((request.url(), ""));
    if let Some(file) = files.iter().find(|file| file.path == path) {
        let answer = with_body(200, file.content_type, file.bytes.clone());
        return if file.is_gzipped {
            answer.with_header(header("Content-Encoding", "gzip"))
        } else {
            answer
        };
    }
    match (request.method(), path) {
        (Method::Get, "/rules") => text(200, serde_json::json!(SharedRules::from(&cli.scenario))),
        // A real game would find the player from a session cookie. The demo takes the page's word.
        (Method::Post, "/login") => {
            match query.strip_prefix("player=").and_then(|number| number.parse().ok()) {
                Some(player) => town
                    .login(player)
                    .map_or_else(|| text(503, "the server has stopped"), |login| text(200, login)),
                None => text(400, "give ?player= and a number"),
            }
        }
        (Method::Get, "/masters") if serving.inspect => {
            let servers = town.servers.iter_mut().map(App::world_mut);
            text(
                200,
                Value::Object(Map::from_iter(servers.flat_map(snapshot::entities::<With<Owned>>))),
            )
        }
        (Method::Post, "/pause" | "/resume") if serving.inspect => {
            set_paused(town, path == "/pause");
            text(200, "")
        }
        _ => text(404, "there is no such page"),
    }
}

/// Stops the bots and the market, or starts them again.
fn set_paused(town: &mut Town, is_paused: bool) {
    for server in town.servers.iter_mut().map(App::world_mut) {
        if is_paused {
            server.insert_resource(market::Closed);
        } else {
            server.remove_resource::<market::Closed>();
        }
    }
    for bot in &mut town.bots {
        bot.insert_resource(if is_paused {
            Steering::Stand
        } else {
            Steering::Wander(fastrand::Rng::new())
        });
    }
}

fn text(status: u16, text: impl ToString) -> Answer {
    with_body(status, "text/plain; charset=utf-8", text.to_string().into_bytes().into())
}

fn with_body(status: u16, content_type: &str, body: Arc<[u8]>) -> Answer {
    let headers = vec![header("Content-Type", content_type), header("Cache-Control", "no-store")];
    let length = body.len();
    Response::new(status.into(), headers, Cursor::new(body), Some(length), None)
}

fn header(name: &str, value: &str) -> Header {
    Header::from_bytes(name, value).expect("both are ASCII")
}
