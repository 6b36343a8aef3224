//! The server's certificate: self-signed and renewed, or read from PEM files and read again.

use std::{
    path::Path,
    sync::{Arc, PoisonError, RwLock},
    time::{Duration, SystemTime},
};

use rustls::{
    InconsistentKeys,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use wtransport::Identity;

use crate::{
    address::CertificateHash,
    settings::{PemFiles, Settings},
};

/// A self-signed certificate is valid from this long before it is used, for a client whose clock is behind.
const BACKDATING: Duration = Duration::from_hours(24);
/// Browsers pin no certificate that is valid for over 14 days.
const VALIDITY: Duration = Duration::from_hours(13 * 24);

#[expect(deprecated, reason = "the other provider needs a C toolchain with CMake to build")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// The certificate for new connections. Open ones are not affected when it changes.
#[derive(Debug)]
pub(super) struct Current(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().unwrap_or_else(PoisonError::into_inner).clone())
    }
}

struct SelfSigned {
    key: Arc<CertifiedKey>,
    hash: CertificateHash,
    used_from: SystemTime,
}

impl SelfSigned {
    fn new(used_from: SystemTime) -> Self {
        let valid_from = used_from - BACKDATING;
        let identity = Identity::self_signed_builder()
            .subject_alt_names(["localhost"])
            .validity_period(valid_from.into(), (valid_from + VALIDITY).into())
            .build()
            .expect("that is a valid name");
        let certificate = &identity.certificate_chain().as_slice()[0];
        let key = PrivatePkcs8KeyDer::from(identity.private_key().secret_der().to_vec());
        let key = CertifiedKey::from_der(
            vec![certificate.der().to_vec().into()],
            key.into(),
            &provider(),
        );
        let key = Arc::new(key.expect("the key was made for that certificate"));
        Self { key, hash: *certificate.hash().as_ref(), used_from }
    }
}

enum Source {
    /// The next certificate is made early, so that an address with both hashes outlasts the renewal.
    SelfSigned {
        present: SelfSigned,
        next: SelfSigned,
        interval: Duration,
    },
    Files {
        files: PemFiles,
        contents: [Vec<u8>; 2],
    },
}

pub(super) struct Certificates {
    source: Source,
    pub current: Arc<Current>,
}

impl Certificates {
    pub fn new(settings: &Settings, now: SystemTime) -> Result<Self, String> {
        let (key, source) = match &settings.pem_files {
            Some(files) => {
                let contents = [read(&files.chain)?, read(&files.key)?];
                (parse(files, &contents)?, Source::Files { files: files.clone(), contents })
            }
            None => {
                let interval = settings.renewal_interval;
                let (present, next) = (SelfSigned::new(now), SelfSigned::new(now + interval));
                (present.key.clone(), Source::SelfSigned { present, next, interval })
            }
        };
        Ok(Self { source, current: Arc::new(Current(RwLock::new(key))) })
    }

    /// What a client must pin. It is nothing for a certificate from files.
    pub fn hashes(&self) -> Vec<CertificateHash> {
        match &self.source {
            Source::SelfSigned { present, next, .. } => vec![present.hash, next.hash],
            Source::Files { .. } => Vec::new(),
        }
    }

    /// Returns whether the certificate has changed. After an error, the one before stays in use.
    pub fn refresh(&mut self, now: SystemTime) -> Result<bool, String> {
        let key = match &mut self.source {
            Source::SelfSigned { present, next, interval } => {
                // The clock may have been set back, or the machine may have slept through a whole interval.
                if now + BACKDATING / 2 < present.used_from || now > next.used_from + BACKDATING {
                    *next = SelfSigned::new(now);
                } else if now < next.used_from {
                    return Ok(false);
                }
                *present = std::mem::replace(next, SelfSigned::new(now + *interval));
                present.key.clone()
            }
            Source::Files { files, contents } => {
                let latest = [read(&files.chain)?, read(&files.key)?];
                if latest == *contents {
                    return Ok(false);
                }
                let key = parse(files, &latest)?;
                *contents = latest;
                key
            }
        };
        *self.current.0.write().unwrap_or_else(PoisonError::into_inner) = key;
        Ok(true)
    }
}

/// Reads a PEM file as ASCII, whatever encoding, line ends and indentation an editor has given it.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = std::fs::read(path)
        .map_err(|cause| format!("{} cannot be read: {cause}", path.display()))?;
    let ascii = Vec::from_iter(bytes.into_iter().filter(|byte| byte.is_ascii() && *byte != 0));
    let lines = ascii.split(|byte| matches!(byte, b'\r' | b'\n')).map(<[u8]>::trim_ascii);
    Ok(Vec::from_iter(lines).join(&b'\n'))
}

pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    parse_certificates(path, &read(path)?)
}

fn parse_certificates(path: &Path, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| {
        format!("{} has no whole certificate; give a PEM file with `BEGIN CERTIFICATE`, such as fullchain.pem", path.display())
    })
}

fn parse(files: &PemFiles, [chain, key]: &[Vec<u8>; 2]) -> Result<Arc<CertifiedKey>, String> {
    let (chain_name, key_name) = (files.chain.display(), files.key.display());
    let chain = parse_certificates(&files.chain, chain)?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| {
        format!("{key_name} has no whole private key; give a PEM file with one that has no password, such as privkey.pem")
    })?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
            format!("{key_name} is not the key of the first certificate in {chain_name}; give a pair that belong together")
        }
        error => format!("{chain_name} and {key_name} cannot be used: {error}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_hours(24);

    #[test]
    fn an_address_works_for_an_interval_and_the_certificate_is_always_valid() {
        let start = SystemTime::UNIX_EPOCH + 20_000 * DAY;
        let mut certificates = Certificates::new(&Settings::default(), start).unwrap();
        let mut given = Vec::new();
        // After a month the machine sleeps for a year, and then its clock is set back.
        for (step, day) in (0..30).chain([400, 100]).enumerate() {
            let now = start + day * DAY;
            let has_changed = certificates.refresh(now).unwrap();
            assert_eq!(has_changed, day >= 30 || (day > 0 && day % 6 == 0), "day {day}");
            let Source::SelfSigned { present, .. } = &certificates.source else { panic!() };
            let valid_from = present.used_from - BACKDATING;
            assert!(valid_from < now && now + DAY < valid_from + VALIDITY, "day {day}");
            given.push(certificates.hashes());
            assert!(
                day >= 30 || given[step.saturating_sub(6)].contains(&present.hash),
                "day {day}"
            );
        }
    }

    #[test]
    fn pem_files_are_read_as_editors_save_them_and_a_bad_pair_keeps_the_last() {
        let folder = tempfile::tempdir().unwrap();
        let files =
            PemFiles { chain: folder.path().join("chain.pem"), key: folder.path().join("key.pem") };
        let settings = Settings { pem_files: Some(files.clone()), ..Settings::default() };
        let now = SystemTime::now();
        let error = || Certificates::new(&settings, now).err().unwrap();
        assert!(error().contains("chain.pem cannot be read"));

        let [first, second] = [(); 2].map(|()| Identity::self_signed(["localhost"]).unwrap());
        let chain = |identity: &Identity| identity.certificate_chain().as_slice()[0].to_pem();
        let key = |identity: &Identity| identity.private_key().to_secret_pem();
        std::fs::write(&files.chain, key(&first)).unwrap();
        std::fs::write(&files.key, chain(&first)).unwrap();
        assert!(error().contains("chain.pem has no whole certificate"));

        let utf16 = format!("\u{feff}{}", chain(&first))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>();
        std::fs::write(&files.chain, utf16).unwrap();
        assert!(error().contains("key.pem has no whole private key"));
        std::fs::write(&files.key, format!("\u{feff}  {}", key(&first).replace('\n', " \r\n  ")))
            .unwrap();
        let mut certificates = Certificates::new(&settings, now).unwrap();
        let in_use =
            |certificates: &Certificates| certificates.current.0.read().unwrap().cert[0].to_vec();
        let before = in_use(&certificates);
        assert_eq!(certificates.refresh(now), Ok(false));

        std::fs::write(&files.chain, chain(&second)).unwrap();
        assert!(certificates.refresh(now).unwrap_err().contains("is not the key of"));
        assert_eq!(in_use(&certificates), before);
        std::fs::write(&files.key, key(&second)).unwrap();
        assert_eq!(certificates.refresh(now), Ok(true));
        assert_eq!(in_use(&certificates), second.certificate_chain().as_slice()[0].der());
    }
}
