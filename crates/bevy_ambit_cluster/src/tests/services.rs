//! Logging in to the NATS and PostgreSQL that `scripts/test-services` starts.

use super::{game::Log, realm::Realm};
use crate::prelude::*;

#[test]
#[ignore = "needs scripts/test-services"]
fn wrong_passwords_and_unknown_certificates_are_refused_by_name_on_services() {
    let [nats, postgres, root] = ["NATS", "POSTGRES", "CERTIFICATE"]
        .map(|it| std::env::var(format!("AMBIT_TEST_{it}")).unwrap());
    let password = nats.split(['@', ':']).nth(2).unwrap();
    let (good_nats, good_postgres) =
        (Nats::at(&nats).with_root_certificates(&root), format!("{postgres}?sslrootcert={root}"));
    let errors = |nats: &Nats, postgres: &str| {
        let mut realm = Realm::empty(Engines::services(nats.clone(), postgres));
        realm.start_server();
        realm.server(0).resource::<Log>().errors.join("\n")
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
