//! What can go wrong between a server and PostgreSQL.

use std::{sync::mpsc::channel, thread};

use super::{proxy::Proxy, rides_out};
use crate::{
    Location,
    cluster_support::{Commit, Keyspace, Table},
    tests::game::*,
};

const HANG_UP: &str =
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '$name'";

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn a_lost_database_is_named_and_ridden_out() {
    let site = Site::postgres();
    let allow = |allowed: bool| {
        site.administer(&format!("ALTER DATABASE $name ALLOW_CONNECTIONS {allowed}"))
    };
    let lose = || {
        allow(false);
        site.administer(HANG_UP);
    };
    rides_out(&site, lose, || allow(true), &["PostgreSQL at 127.0.0.1", "cannot be written"]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn a_server_that_was_cut_off_never_writes_over_its_successor() {
    let site = Site::postgres();
    let mut old = serve(&site, game);
    Store::flush(old.world_mut()).unwrap();
    site.administer(HANG_UP);
    stop(serve(&site, game).insert_resource(Day(2)).world_mut());

    old.insert_resource(Day(1)).world_mut().resource_mut::<StoreSettings>().flush_timeout = ms(200);
    let is_fenced = |world: &World| {
        world
            .resource::<Store>()
            .problem()
            .is_some_and(|error| error.to_string().contains("another server"))
    };
    assert!(
        (0..100).any(|_| Store::flush(old.world_mut()).is_ok() || is_fenced(old.world()))
            && is_fenced(old.world())
    );
    // It must not keep the lock either.
    assert_eq!(serve(&site, game).world().resource::<Day>(), &Day(2));
}

/// Fails the test if `work` hangs.
fn in_the_end<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = channel();
    thread::spawn(move || sender.send(work()));
    result.recv_timeout(ms(60_000)).expect("it hangs, or has panicked")
}

/// Why the world does not open. It is empty if the world does.
fn refusal(site: &Site) -> String {
    heard(serve(site, game).world()).errors.join("\n")
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn behind_a_transaction_pooler_one_server_at_a_time_has_the_world() {
    let site = Site::postgres().through_pooler();
    for day in 0..3 {
        let mut app = serve(&site, game);
        assert_eq!(heard(app.world()).errors, [""; 0]);
        assert_eq!(app.world().resource::<Day>(), &Day(day));
        Store::flush(app.world_mut()).unwrap();
        if day == 0 {
            let refusal = refusal(&site);
            assert!(refusal.contains("in use by another server"), "{refusal:?}");
        }
        stop(app.insert_resource(Day(day + 1)).world_mut());
    }
    // The pooler's idle connections must not keep the lock.
    assert_eq!(refusal(&site.direct()), "");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn a_server_whose_lock_has_kept_nobody_out_still_never_writes_over_its_successor() {
    let (site, other) = (Site::postgres(), Site::postgres());
    let mut old = serve(&site, game);
    Store::flush(old.world_mut()).unwrap();
    stop(serve(&other, game).insert_resource(Day(2)).world_mut());
    let mut database = site.client();
    for row in other.client().query("SELECT entity, name, bytes FROM ambit_rows", &[]).unwrap() {
        let (entity, name, bytes): (i64, &str, &[u8]) = (row.get(0), row.get(1), row.get(2));
        let update = "UPDATE ambit_rows SET bytes = $3 WHERE entity = $1 AND name = $2";
        database.execute(update, &[&entity, &name, &bytes]).unwrap();
    }

    old.insert_resource(Day(1));
    old.world_mut().resource_mut::<StoreSettings>().flush_timeout = ms(200);
    while heard(old.world()).errors.is_empty() {
        assert!(Store::flush(old.world_mut()).is_err());
    }
    assert!(heard(old.world()).errors[0].contains("another server"));
    drop(old);
    assert_eq!(serve(&site, game).world().resource::<Day>(), &Day(2));
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn a_server_that_is_paused_in_the_middle_of_an_upload_can_be_fenced_out() {
    fn replace_lease(table: &Table, old: Option<&[u8]>, new: &[u8], padding: usize) -> bool {
        let mut commit = Commit::default();
        commit.put(Keyspace(0), "lease", new.into());
        for n in 0..padding {
            commit.put(Keyspace(1), &n.to_string(), vec![7; 1_000]);
        }
        table.commit_if(&[(Keyspace(0), "lease", old)], &commit).unwrap_or(false)
    }

    let direct = Site::postgres();
    for (site, uploaded) in [(direct, 50_000), (Site::postgres().through_pooler(), 700_000)] {
        let proxy = Proxy::to(site.address());
        let paused = Table::open(&site.at(&proxy.address).location).unwrap();
        let other = Table::open(&site.location).unwrap();
        assert!(replace_lease(&paused, None, b"first", 0));

        proxy.pause_after(uploaded);
        let upload = thread::spawn(move || replace_lease(&paused, Some(b"first"), b"late", 1_000));
        proxy.wait_until_paused();
        let fencer = other.clone();
        in_the_end(move || {
            while !replace_lease(&fencer, Some(b"first"), b"ended", 0) {
                thread::sleep(ms(50));
            }
        });
        proxy.resume();
        assert!(!upload.join().unwrap());
        let records = other.list(&[Keyspace(0), Keyspace(1)]).unwrap();
        assert_eq!(records, [(Keyspace(0), "lease".into(), b"ended".into())]);
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn listening_on_a_paused_database_ends_with_an_error_at_whichever_step_it_pauses() {
    let site = Site::postgres();
    let proxy = Proxy::to(site.address());
    let proxied = site.at(&proxy.address);
    stop(serve(&site, game).world_mut());
    // With no commit, so that this counts the bytes of opening alone.
    assert_eq!(refusal(&proxied), "");
    let opening = proxy.uploaded();

    for uploaded in [0, opening / 2, opening - 50] {
        let proxy = Proxy::to(site.address());
        let proxied = site.at(&proxy.address).with_option("connect_timeout=1");
        proxy.pause_after(uploaded);
        let refusal = in_the_end(move || refusal(&proxied));
        assert!(refusal.contains("has not answered"), "{refusal:?}");
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn a_paused_database_is_named_and_ridden_out() {
    let site = Site::postgres();
    let proxy = Proxy::to(site.address());
    let site = site.at(&proxy.address).with_option("connect_timeout=2");
    let pause = || proxy.pause_after(0);
    rides_out(&site, pause, || proxy.resume(), &["cannot be written", "has not answered"]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn the_database_is_told_to_drop_a_writer_that_acknowledges_nothing() {
    let site = Site::postgres();
    let mut app = serve(&site, game);
    // A trigger runs in the writer's session, where the setting is read from the socket.
    let spy = "
        CREATE TABLE seen (millis int);
        CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen SELECT setting::int FROM pg_settings WHERE name = 'tcp_user_timeout';
            RETURN NULL;
        END $$;
        CREATE TRIGGER spy AFTER INSERT ON ambit_rows EXECUTE FUNCTION spy()";
    site.client().batch_execute(spy).unwrap();
    stop(app.world_mut());
    let millis: i32 = site.client().query_one("SELECT min(millis) FROM seen", &[]).unwrap().get(0);
    assert_eq!(millis, if cfg!(target_os = "linux") { 20_000 } else { 0 });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn records_of_any_name_and_size_are_stored_and_removed_in_commits_of_many_messages() {
    let table = Table::open(&Site::postgres().location).unwrap();
    let mut names = Vec::from_iter((0..20_000).map(|n| format!("record number {n}")));
    names.extend(["", "NULL", "it's \"{a,b}\" \\ ü;--"].map(String::from));
    names.sort();
    let body = |name: &str| if name == "NULL" { vec![0xff; 1 << 20] } else { name.into() };
    let (mut puts, mut removals) = (Commit::default(), Commit::default());
    for name in &names {
        puts.put(Keyspace(0), name, body(name));
        removals.remove(Keyspace(0), name);
    }
    assert_eq!(table.commit_if(&[(Keyspace(0), "", None)], &puts), Ok(true));
    let expected = Vec::from_iter(names.iter().map(|name| (Keyspace(0), name.clone(), body(name))));
    assert!(table.list(&[Keyspace(0)]).unwrap() == expected);
    assert_eq!(table.commit_if(&[(Keyspace(0), "", None)], &removals), Ok(false));
    assert_eq!(table.commit_if(&[(Keyspace(0), "", Some(b""))], &removals), Ok(true));
    assert_eq!(table.list(&[Keyspace(0)]).unwrap(), []);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test-services"]
fn the_path_of_a_root_certificate_is_percent_decoded() {
    let folder = tempfile::tempdir().unwrap();
    let authority = std::env::var("AMBIT_TEST_CERTIFICATE").unwrap();
    std::fs::copy(authority, folder.path().join("our root&.pem")).unwrap();
    let option = format!("sslrootcert={}%2Four%20root%26.pem", folder.path().display());
    assert_eq!(refusal(&Site::postgres().with_option(&option)), "");
}

#[test]
fn a_malformed_url_is_refused_with_its_cause_and_without_its_password() {
    for (url, cause) in [
        ("postgres://me:secret@127.0.0.1:port/town", "`port`"),
        ("postgres://me:secret@127.0.0.1:1/town?sslmode=yes", "`sslmode`"),
        ("postgres://me:secret@127.0.0.1:1/town?pool_size=3", "unknown option `pool_size`"),
        ("postgres://me:secret", "`port`"),
        ("postgres://me:a@secret@127.0.0.1:1/town", "a second @"),
        ("postgres://me:a@127.0.0.1:1?secret=b@127.0.0.1:1/town", "unknown option"),
        ("postgres://127.0.0.1:1/town?password=a&secret=b", "unknown option"),
        ("postgres://me:a?secret@127.0.0.1:1/town?sslrootcert=no.pem", "no.pem, cannot be read"),
        ("mysql://me:secret@127.0.0.1:1/town?a=b", "postgres://"),
        ("host=127.0.0.1 password=a://secret secret=b", "unknown option"),
    ] {
        let error =
            Table::open(&Location::Postgres(url.into())).err().map(|error| error.to_string());
        let error = error.unwrap_or_default();
        assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
    }
}
