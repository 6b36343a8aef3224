//! Runs the real binary over loopback UDP. Nothing here depends on how fast it runs.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Output, Stdio},
};

use serde_json::Value;

fn demo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_manhattan_people"));
    command.args(arguments.split(' ')).env_remove("DISPLAY").env_remove("RUST_LOG");
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn log(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
fn report(output: &Output) -> impl Fn(&str) -> u64 + use<> {
    assert!(output.status.success(), "{}", log(output));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    move |key| report[key].as_f64().unwrap_or_else(|| panic!("no {key} in {report}")) as u64
}

#[test]
fn a_headless_run_on_a_bad_link_accounts_for_everything() {
    let output =
        demo("--headless --seconds 2 --bots 6 --rtt-ms 238 --loss 5 --evaluation client --json")
            .output()
            .unwrap();
    let figure = report(&output);
    assert_eq!((figure("clients_connected"), figure("diverged_replicas")), (6, 0));
    assert_eq!(
        figure("actions_submitted"),
        figure("actions_confirmed") + figure("actions_rejected")
    );
    for key in
        ["actions_submitted", "bound_checks", "wire_bytes_per_client_per_s", "response_ms_p50"]
    {
        assert!(figure(key) > 0, "{key}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn with_no_display_it_says_so_and_runs_headless() {
    let output = demo("--seconds 0.2 --bots 1 --json").output().unwrap();
    assert!(log(&output).contains("No window"));
    assert_eq!(report(&output)("clients_connected"), 1);
}

#[test]
fn a_stored_world_goes_on_with_the_same_people_and_a_bad_one_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("my town.world");
    let run = |arguments| demo(arguments).arg("--world").arg(&file).output().unwrap();
    let entities = |output: Output| -> u64 {
        let log = log(&output);
        assert!(output.status.success(), "{log}");
        log.split_once("is open, with ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    };
    // With no time to walk, no coin is picked up and none is bought with.
    let counts = [(); 3].map(|()| entities(run("--headless --seconds 0 --bots 3")));
    let whole = 25 + 150 + 3;
    assert!(
        counts[0] == 0 && counts[1..].iter().all(|it| (whole - 2..=whole).contains(it)),
        "{counts:?}"
    );

    std::fs::write(&file, "a shopping list").unwrap();
    let refused = run("server --address 127.0.0.1:0 --seconds 1");
    assert!(!refused.status.success() && log(&refused).contains("my town.world is damaged"));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "a shopping list");
    assert!(log(&run("bots")).contains("only a server keeps the world"));
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A server that stops by itself, its address, and the rest of its log.
fn server() -> (Server, String, impl Iterator<Item = String>) {
    let mut server = Server(demo("server --address 127.0.0.1:0 --seconds 120").spawn().unwrap());
    let mut lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    let address = lines.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
    (server, address.unwrap(), lines)
}

#[test]
fn server_client_and_bots_work_as_three_processes() {
    let (_server, address, _log) = server();
    let run = |part: &str| {
        demo(&format!("{part} --address {address} --seconds 1 --json")).spawn().unwrap()
    };
    let parts = [run("bots --bots 3"), run("client --headless"), run("bots --walls 5")];
    let [bots, client, mismatched] = parts.map(|part| part.wait_with_output().unwrap());
    assert_eq!((report(&bots)("clients_connected"), report(&client)("clients_connected")), (3, 1));
    assert!(report(&client)("actions_confirmed") > 0);
    assert!(!mismatched.status.success() && log(&mismatched).contains("--walls"));

    let second = demo(&format!("server --address {address} --seconds 0")).output().unwrap();
    assert!(!second.status.success() && log(&second).contains("choose another port"));
}

#[test]
fn bad_datagrams_and_farewells_add_nothing_to_the_log() {
    let (server, address, lines) = server();
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for n in 0..2_000_usize {
        socket.send_to(&vec![n as u8; 18 + n % 1_200], &address).unwrap();
    }
    let bots =
        demo(&format!("bots --bots 2 --address {address} --seconds 0.3 --json")).output().unwrap();
    assert_eq!(report(&bots)("clients_connected"), 2);
    let lines: Vec<_> = lines.take(4).collect();
    drop(server);
    assert!(lines.iter().all(|line| line.contains("joined") || line.contains("left")), "{lines:?}");
}

#[test]
fn four_servers_hand_bots_to_each_other_and_keep_one_world() {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        let mut command = demo("--headless --seconds 3 --bots 8 --servers 4 --json --world");
        let figure = report(&command.arg(folder.path().join("town.world")).output().unwrap());
        assert_eq!((figure("clients_connected"), figure("diverged_replicas")), (8, 0));
        assert!(figure("bound_checks") > 0);
    }
    // This runs in real time, so a busy machine needs longer for a bot to reach a border.
    let hands_off_within = |seconds| {
        let arguments = format!("--headless --seconds {seconds} --bots 8 --servers 4 --json");
        report(&demo(&arguments).output().unwrap())("handoffs") > 0
    };
    assert!([2, 8, 30].into_iter().any(hands_off_within));
    assert!(log(&demo("server --servers 2").output().unwrap()).contains("with no subcommand"));
}

#[test]
#[cfg(unix)]
fn a_server_serves_metrics_and_on_sigterm_tells_its_bots_why_and_exits_with_success() {
    use std::io::{Read, Write};

    let arguments = "server --address 127.0.0.1:0 --metrics 127.0.0.1:0 --seconds 120";
    let mut server = Server(demo(arguments).spawn().unwrap());
    let mut lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    let mut after =
        |words| lines.find_map(|line| Some(line.split_once(words)?.1.to_owned())).unwrap();
    let (metrics, address) = (after("http://"), after("listening on "));
    let bots = demo(&format!("bots --bots 1 --address {address} --seconds 120")).spawn().unwrap();
    after("joined");

    let mut stream = std::net::TcpStream::connect(metrics.trim_end_matches("/metrics")).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    assert!(text.matches("# TYPE ambit_").count() >= 10, "{text}");

    Command::new("sh").args(["-c", &format!("kill -TERM {}", server.0.id())]).status().unwrap();
    assert_eq!(server.0.wait().unwrap().code(), Some(0));
    assert!(log(&bots.wait_with_output().unwrap()).contains("the server is shutting down"));
}
