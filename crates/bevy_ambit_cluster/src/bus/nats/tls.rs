//! TLS for NATS.
//!
//! Left to itself, the client asks rustls for the process's crypto provider. That panics in a game
//! which links two providers and has installed neither.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use bevy::log::error;
use rustls::{
    ClientConfig, RootCertStore, SignatureScheme,
    client::ResolvesClientCert,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

/// Trusts the authorities in `roots`, or else the system's. `identity` is a certificate and its key.
pub fn config(
    roots: Option<&Path>,
    identity: Option<(PathBuf, PathBuf)>,
) -> Result<ClientConfig, String> {
    let mut store = RootCertStore::empty();
    if let Some(file) = roots {
        if store.add_parsable_certificates(certificates(file)?).0 == 0 {
            return Err(unreadable(file, "it holds no certificate"));
        }
    } else {
        store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[expect(deprecated, reason = "the other provider needs a C toolchain with CMake to build")]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|cause| cause.to_string())?
        .with_root_certificates(store);
    let Some((certificate, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let identity = Identity { certificate, key, provider };
    identity.read()?;
    Ok(builder.with_client_cert_resolver(Arc::new(identity)))
}

/// It is read again for each connection, since a short-lived certificate is renewed in place.
#[derive(Debug)]
struct Identity {
    certificate: PathBuf,
    key: PathBuf,
    provider: Arc<CryptoProvider>,
}

impl Identity {
    fn read(&self) -> Result<CertifiedKey, String> {
        let chain = certificates(&self.certificate)?;
        let key = PrivateKeyDer::from_pem_file(&self.key);
        let key = key.map_err(|cause| unreadable(&self.key, cause))?;
        CertifiedKey::from_der(chain, key, &self.provider).map_err(|cause| {
            let (key, certificate) = (self.key.display(), self.certificate.display());
            format!("{key} is not the key of a certificate in {certificate}: {cause}")
        })
    }
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let identity = self.read();
        identity.inspect_err(|cause| error!("NATS gets no certificate: {cause}")).ok().map(Arc::new)
    }

    fn has_certs(&self) -> bool {
        true
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    certificates.map_err(|cause| unreadable(file, cause))
}

fn unreadable(file: &Path, cause: impl std::fmt::Display) -> String {
    format!("{} cannot be read as PEM: {cause}", file.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs scripts/test-services"]
    fn a_client_certificate_that_is_renewed_in_place_is_read_again_on_services() {
        let authority = PathBuf::from(std::env::var("AMBIT_TEST_CERTIFICATE").unwrap());
        let folder = tempfile::tempdir().unwrap();
        let identity = (folder.path().join("client.pem"), folder.path().join("client.key"));
        let install = |certificate: &str, key: &str| {
            std::fs::copy(authority.with_file_name(certificate), &identity.0).unwrap();
            std::fs::copy(authority.with_file_name(key), &identity.1).unwrap();
        };
        install("server.pem", "authority.key");
        let error = config(None, Some(identity.clone())).unwrap_err();
        assert!(error.contains("is not the key"), "{error}");

        install("authority.pem", "authority.key");
        let config = config(None, Some(identity.clone())).unwrap();
        install("server.pem", "server.key");
        let shown = config.client_auth_cert_resolver.resolve(&[], &[]).unwrap();
        assert_eq!(shown.cert, certificates(&authority.with_file_name("server.pem")).unwrap());
    }
}
