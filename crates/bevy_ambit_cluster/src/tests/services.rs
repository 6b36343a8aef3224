//! Logging in to NATS and PostgreSQL. The ignored tests use those that `scripts/test-services` starts.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener},
    thread::{self, JoinHandle},
};

use super::{game::Log, harness::TestCluster};
use crate::prelude::*;

#[test]
#[ignore = "needs scripts/test-services"]
fn wrong_passwords_and_unknown_certificates_are_refused_by_name_on_services() {
    let [nats, postgres, root] = ["NATS", "POSTGRES", "CERTIFICATE"]
        .map(|name| std::env::var(format!("AMBIT_TEST_{name}")).unwrap());
    let password = nats.split(['@', ':']).nth(2).unwrap();
    let good_nats = Nats::at(&nats).with_root_certificates(&root);
    let good_postgres = format!("{postgres}?sslrootcert={root}");
    let errors = |nats: &Nats, postgres: &str| {
        let mut cluster = TestCluster::empty(Engines::services(nats.clone(), postgres));
        cluster.start_server();
        cluster.server(0).resource::<Log>().errors.join("\n")
    };
    let wrong = |url: &str| url.replace(password, "wrong");
    for (error, expected) in [
        (
            errors(&Nats::at(wrong(&nats)).with_root_certificates(&root), &good_postgres),
            ["NATS at 127.0.0.1", "uthorization"],
        ),
        (errors(&Nats::at(&nats), &good_postgres), ["NATS at 127.0.0.1", "certificate"]),
        (
            errors(&good_nats.clone().with_credentials("missing.creds"), &good_postgres),
            ["missing.creds", "cannot be read"],
        ),
        (
            errors(&Nats::at(format!("http://a:{password}@")), &good_postgres),
            ["NATS needs a URL", "nats://"],
        ),
        (
            errors(&good_nats, &wrong(&good_postgres)),
            ["PostgreSQL at 127.0.0.1", "password authentication failed"],
        ),
        (
            errors(&good_nats, &format!("{postgres}?sslmode=require")),
            ["PostgreSQL at 127.0.0.1", "certificate"],
        ),
        (
            errors(&good_nats, &format!("{postgres}?sslrootcert=missing.pem")),
            ["missing.pem", "cannot be read"],
        ),
    ] {
        assert!(
            expected.iter().all(|part| error.contains(part)) && !error.contains(password),
            "{error}"
        );
    }
    assert_eq!(errors(&good_nats, &good_postgres), "");
}

/// rustls panics when it is asked for the process's provider and has been built with two. With one,
/// as here, asking installs it, and so leaves a trace.
#[test]
#[ignore = "needs scripts/test-services"]
fn tls_to_nats_never_asks_rustls_to_choose_a_provider_on_services() {
    let [url, root] =
        ["NATS", "CERTIFICATE"].map(|name| std::env::var(format!("AMBIT_TEST_{name}")).unwrap());
    let demanded_by_us = Nats::at(&url).with_root_certificates(&root).connect().err();
    let demanded_by_nats = Nats::at(url.replace("tls://", "nats://")).connect().err();
    assert!(rustls::crypto::CryptoProvider::get_default().is_none());
    assert_eq!(demanded_by_us, None);
    assert!(demanded_by_nats.unwrap().contains("certificate"));
}

/// Greets one client as NATS with no TLS does, and returns its `CONNECT` line.
fn mock_nats(max_payload: usize) -> (SocketAddr, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let greet = move || {
        let (mut client, _) = listener.accept().unwrap();
        write!(client, "INFO {{\"max_payload\":{max_payload}}}\r\n").unwrap();
        let mut login = String::new();
        for line in BufReader::new(client.try_clone().unwrap()).lines().map_while(Result::ok) {
            if line.starts_with("CONNECT") {
                login = line;
            } else if line == "PING" {
                _ = client.write_all(b"PONG\r\n");
            }
        }
        login
    };
    (address, thread::spawn(greet))
}

#[test]
fn a_user_a_password_and_a_token_for_nats_are_percent_decoded() {
    for (credentials, expected) in [
        ("me:YQ==", r#""pass":"YQ==""#),
        ("me:a%2Cb%2F%40ü100%", r#""pass":"a,b/@ü100%""#),
        ("me%40home:a", r#""user":"me@home""#),
        ("YQ==", r#""auth_token":"YQ==""#),
    ] {
        let (address, login) = mock_nats(1 << 20);
        assert_eq!(Nats::at(format!("nats://{credentials}@{address}")).connect().err(), None);
        let login = login.join().unwrap();
        assert!(login.contains(expected), "{login}");
    }
}

#[test]
fn a_password_is_never_sent_to_a_nats_that_lacks_the_tls_that_the_url_demands() {
    let (address, login) = mock_nats(1 << 20);
    let error = Nats::at(format!("tls://me:secret@{address}")).connect().err().unwrap();
    assert!(error.contains("TLS") && !error.contains("secret"), "{error}");
    assert_eq!(login.join().unwrap(), "");
}

#[test]
fn a_nats_that_would_drop_our_largest_packets_is_refused() {
    let (address, _) = mock_nats(64 << 10);
    let error = Nats::at(format!("nats://{address}")).connect().err().unwrap_or_default();
    assert!(error.contains("raise its `max_payload`"), "{error}");
}

#[test]
fn a_malformed_url_for_nats_is_refused_with_its_cause_and_without_its_password() {
    for (url, cause) in [
        ("nats://me:secret@127.0.0.1:port", "invalid port"),
        ("http://me:secret@127.0.0.1:1", "scheme"),
        ("wss://me:secret@127.0.0.1:1", "WebSocket"),
        ("nats://127.0.0.1:1/secret@127.0.0.1:1", "%2F"),
        ("nats://me:secret,x@127.0.0.1:1", "%2C"),
        (" , ", "none is given"),
    ] {
        let error = Nats::at(url).connect().err().unwrap();
        assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
    }
}
