//! Where a server's web transports are, as text.
//!
//! ```text
//! https://203.0.113.7:4433/#sha256=HASH,HASH wss://example.com/game
//! ```

use std::{fmt, net::IpAddr};

use http::Uri;

use crate::hex;

pub(crate) type CertificateHash = [u8; 32];

/// A URL that has a scheme and a host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Url(Uri);

impl Url {
    pub fn parse(text: &str) -> Result<Self, String> {
        let uri = text.parse::<Uri>().ok();
        let is_whole = |uri: &Uri| {
            // A port that is no number is otherwise taken for none.
            let has_bad_port =
                uri.port_u16().is_none() && uri.authority().map(|it| it.as_str()) != uri.host();
            uri.scheme().is_some()
                && uri.host().is_some_and(|host| !host.is_empty())
                && !has_bad_port
        };
        uri.filter(is_whole).map(Self).ok_or_else(|| {
            format!("`{text}` is not a valid URL; give one such as ws://127.0.0.1:5000 or wss://example.com/game")
        })
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.0.scheme_str(), Some("https" | "wss"))
    }

    /// An IPv6 address has no brackets here.
    pub fn host(&self) -> &str {
        self.0.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.0.port_u16().unwrap_or(if self.is_secure() { 443 } else { 80 })
    }

    pub fn is_loopback(&self) -> bool {
        let host = self.host().to_ascii_lowercase();
        host == "localhost"
            || host.ends_with(".localhost")
            || self.ip().is_some_and(|ip| ip.is_loopback())
    }

    fn ip(&self) -> Option<IpAddr> {
        self.host().parse().ok()
    }

    /// A server that listens on every address of its machine cannot know which of them a client uses.
    pub fn with_host_if_unspecified(self, host: &str) -> Self {
        if !self.ip().is_some_and(|ip| ip.is_unspecified()) {
            return self;
        }
        let scheme = self.0.scheme_str().unwrap_or_default();
        let text = format!("{scheme}://{}{}", authority(host, self.port()), self.0.path());
        Self::parse(&text).unwrap_or(self)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

pub(crate) fn authority(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct WebTransportAddress {
    pub url: Url,
    /// The certificates to accept. With none, the certificate must be one that the system trusts.
    pub hashes: Vec<CertificateHash>,
}

impl WebTransportAddress {
    fn parse(text: &str) -> Result<Self, String> {
        let (url, hashes) = text.split_once('#').unwrap_or((text, ""));
        let parse_hash = |hash| hex::decode(hash)?.try_into().ok();
        let hashes = match hashes.strip_prefix("sha256=") {
            Some(hashes) => hashes.split(',').map(parse_hash).collect(),
            None => hashes.is_empty().then(Vec::new),
        };
        let hashes = hashes.ok_or_else(|| {
            format!("the certificate hash in `{text}` is damaged; it is `#sha256=` and 64 hexadecimal digits")
        })?;
        Ok(Self { url: Url::parse(url)?, hashes })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct WebAddress {
    pub webtransport: Option<WebTransportAddress>,
    pub websocket: Option<Url>,
}

impl WebAddress {
    /// `None` if it has no URL of either transport. Other transports' words are passed over.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        let mut address = Self::default();
        for word in text.split_whitespace() {
            let Some((scheme, rest)) = word.split_once("://") else { continue };
            let scheme = scheme.to_ascii_lowercase();
            let word = format!("{scheme}://{rest}");
            match scheme.as_str() {
                "https" => address.webtransport = Some(WebTransportAddress::parse(&word)?),
                "ws" | "wss" => address.websocket = Some(Url::parse(&word)?),
                "http" => {
                    return Err(format!("`{word}` is a page's address; the game's is ws://{rest}"));
                }
                _ => {}
            }
        }
        Ok(Some(address).filter(|address| *address != Self::default()))
    }
}

impl fmt::Display for WebAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut words = Vec::new();
        if let Some(WebTransportAddress { url, hashes }) = &self.webtransport {
            let hashes = Vec::from_iter(hashes.iter().map(|hash| hex::encode(hash))).join(",");
            words.push(if hashes.is_empty() {
                url.to_string()
            } else {
                format!("{url}#sha256={hashes}")
            });
        }
        words.extend(self.websocket.as_ref().map(Url::to_string));
        formatter.write_str(&words.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_among_other_transports_words() {
        let text = format!(
            "https://[::1]:4433/#sha256={},{} wss://example.com/game",
            "0a".repeat(32),
            "ff".repeat(32)
        );
        let address = WebAddress::parse(&format!("steam://7\t{text}\r\n")).unwrap().unwrap();
        assert_eq!(address.to_string(), text);
        let WebTransportAddress { url, hashes } = address.webtransport.unwrap();
        assert_eq!((url.host(), url.port(), hashes), ("::1", 4_433, vec![[10; 32], [255; 32]]));
        assert_eq!(address.websocket.unwrap().port(), 443);
        assert_eq!(WebAddress::parse("127.0.0.1:5000 steam://7"), Ok(None));
        assert!(
            WebAddress::parse("WSS://example.com").unwrap().unwrap().websocket.unwrap().is_secure()
        );
    }

    #[test]
    fn a_damaged_address_names_what_is_wrong() {
        for (text, words) in [
            ("ws://", "not a valid URL"),
            ("ws://host:99999", "not a valid URL"),
            ("https://host/#sha256=abc", "hash"),
            ("https://host/#sha256=é", "hash"),
            ("http://host:5000", "ws://host:5000"),
        ] {
            assert!(WebAddress::parse(text).unwrap_err().contains(words), "{text}");
        }
    }

    #[test]
    fn only_an_unspecified_host_is_replaced() {
        let replaced =
            |text| Url::parse(text).unwrap().with_host_if_unspecified("fd00::1").to_string();
        assert_eq!(replaced("https://0.0.0.0:7/"), "https://[fd00::1]:7/");
        assert_eq!(replaced("https://10.0.0.1:7/"), "https://10.0.0.1:7/");
    }
}
