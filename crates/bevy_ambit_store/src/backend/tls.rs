//! The TLS options of a PostgreSQL URL.

use std::sync::Arc;

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::Fault;

/// Returns the URL without the options that the driver does not know, and a connector if they ask
/// for TLS. The server's certificate and name are then always checked.
pub(super) fn take_options(url: &str) -> Result<(String, Option<MakeRustlsConnect>), Fault> {
    let Some((place, options)) = url.split_once('?') else {
        // Settings can also be given as words, among which the driver finds the mode itself.
        return Ok((
            url.into(),
            url.contains("sslmode=require").then(|| connector(None)).transpose()?,
        ));
    };
    let (mut kept, mut root, mut is_wanted) = (Vec::new(), None, false);
    for option in options.split('&') {
        match option.split_once('=') {
            Some(("sslrootcert", path)) => {
                (root, is_wanted) = (Some(path).filter(|it| *it != "system"), true)
            }
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => is_wanted = true,
            _ => kept.push(option),
        }
    }
    kept.extend(is_wanted.then_some("sslmode=require"));
    Ok((format!("{place}?{}", kept.join("&")), is_wanted.then(|| connector(root)).transpose()?))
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
    let config =
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(Fault::unavailable)?;
    Ok(MakeRustlsConnect::new(config.with_root_certificates(roots).with_no_client_auth()))
}
