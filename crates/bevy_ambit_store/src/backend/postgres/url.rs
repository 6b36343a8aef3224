//! Reading a PostgreSQL URL, with the TLS options that the driver does not know.

use std::{error::Error, sync::Arc};

use percent_encoding::percent_decode_str;
use postgres::{
    Config,
    config::{Host, SslMode},
};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::Fault;

/// Returns a connector too if the URL asks for TLS. The server's certificate and name are then always
/// checked. The driver also takes settings as words, such as `host=db user=me`.
pub fn parse(url: &str) -> Result<(Config, Option<MakeRustlsConnect>), Fault> {
    let (url, root) = take_tls_options(url.trim());
    let config: Config = url.parse().map_err(|error| malformed(&cause_of(&error, &url)))?;
    // The driver ends the password at its first `@`, and would look up the rest as a host.
    let has_at = |host: &Host| matches!(host, Host::Tcp(name) if name.contains('@'));
    if config.get_hosts().iter().any(has_at) {
        return Err(malformed("it has a second @"));
    }
    let is_secure = matches!(config.get_ssl_mode(), SslMode::Require);
    let tls = is_secure.then(|| connector(root.as_deref())).transpose()?;
    Ok((config, tls))
}

fn malformed(cause: &str) -> Fault {
    Fault::Unavailable(format!(
        "its URL is malformed: {cause}; give one such as postgres://user:password@host/database, \
         and in the password write @ as %40, & as %26 and % as %25"
    ))
}

/// The driver's cause, less anything that it quotes from what may be a password.
fn cause_of(error: &postgres::Error, url: &str) -> String {
    let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    if let Some(option) = cause.strip_prefix("unknown option `") {
        let option = option.trim_end_matches('`');
        let is_word = option.chars().all(|letter| letter.is_ascii_alphabetic() || letter == '_');
        let is_safe = url
            .rsplit_once(&format!("{option}="))
            .is_some_and(|(before, after)| !before.contains("password") && !after.contains('@'));
        if !is_word || !is_safe {
            return "it has an unknown option".into();
        }
    }
    cause.split(" but got ").next().unwrap_or_default().into()
}

/// Returns the URL as the driver can read it, and the file of root certificates if it names one.
fn take_tls_options(url: &str) -> (String, Option<String>) {
    let Some(rest) = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://")) else {
        return (url.into(), None);
    };
    // A `?` in the password does not start the options.
    let credentials = rest.split('/').next().and_then(|authority| authority.find('@'));
    let Some((_, options)) = rest[credentials.unwrap_or(0)..].split_once('?') else {
        return (url.into(), None);
    };
    let mut kept = Vec::new();
    let mut root = None;
    let mut is_secure = false;
    for option in options.split('&').filter(|option| !option.is_empty()) {
        match option.split_once('=') {
            Some(("sslrootcert", path)) => {
                root = Some(percent_decode_str(path).decode_utf8_lossy().into_owned());
                is_secure = true;
            }
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => is_secure = true,
            _ => kept.push(option),
        }
    }
    if is_secure {
        kept.push("sslmode=require");
    }
    let before_options = &url[..url.len() - options.len()];
    (format!("{before_options}{}", kept.join("&")), root.filter(|path| path != "system"))
}

fn connector(root: Option<&str>) -> Result<MakeRustlsConnect, Fault> {
    let certificates = match root {
        Some(path) => {
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(|cause| {
                Fault::Unavailable(format!("its sslrootcert, {path}, cannot be read: {cause}"))
            })?
        }
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates).0 == 0 {
        return Err(Fault::unavailable(
            "no root certificate was found; give a PEM file as sslrootcert",
        ));
    }
    #[expect(deprecated, reason = "the other provider needs a C toolchain with CMake to build")]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(Fault::unavailable)?;
    Ok(MakeRustlsConnect::new(config.with_root_certificates(roots).with_no_client_auth()))
}
