//! Which pages may connect.

use crate::address::Url;

pub(super) enum Origins {
    Any,
    /// Otherwise any site that a developer visits could join the server on that developer's machine.
    ThisMachine,
    Listed(Vec<Url>),
}

impl Origins {
    pub fn new(listed: Option<&[String]>, is_private: bool) -> Result<Self, String> {
        let parse = |text: &String| {
            let url = Url::parse(text.trim()).ok().filter(|url| !url.host().contains('*'));
            url.ok_or_else(|| {
                format!("`{text}` is not an origin; give each whole, such as https://example.com")
            })
        };
        match listed {
            Some(listed) => listed.iter().map(parse).collect::<Result<_, _>>().map(Self::Listed),
            None if is_private => Ok(Self::ThisMachine),
            None => Ok(Self::Any),
        }
    }

    /// An error is the reason to give the page. Only a browser sends an origin.
    pub fn check(&self, origin: Option<&str>) -> Result<(), &'static str> {
        let Some(origin) = origin else { return Ok(()) };
        let url = Url::parse(origin).ok();
        let is_same = |a: &Url, b: &Url| {
            a.is_secure() == b.is_secure()
                && a.host().eq_ignore_ascii_case(b.host())
                && a.port() == b.port()
        };
        let is_allowed = match self {
            Self::Any => true,
            Self::ThisMachine => url.is_some_and(|url| url.is_loopback()),
            Self::Listed(listed) => {
                url.is_some_and(|url| listed.iter().any(|allowed| is_same(allowed, &url)))
            }
        };
        if is_allowed {
            Ok(())
        } else {
            Err(
                "the server does not allow this page's origin; add it with `WebPlugin::allow_origins`",
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_allows_its_origins_however_they_are_written_and_no_others() {
        let origins = Origins::new(Some(&["https://Example.com:443/".into()]), true).unwrap();
        for allowed in [None, Some("https://example.com")] {
            assert_eq!(origins.check(allowed), Ok(()));
        }
        for refused in
            ["http://example.com", "https://example.com:8", "https://example.com.test", "null", ""]
        {
            assert!(origins.check(Some(refused)).is_err(), "{refused}");
        }
        for mistake in ["example.com", "https://*.example.com"] {
            assert!(Origins::new(Some(&[mistake.into()]), true).is_err(), "{mistake}");
        }
    }

    #[test]
    fn a_private_server_takes_only_this_machines_pages() {
        let origins = Origins::new(None, true).unwrap();
        for allowed in ["http://localhost:8080", "http://127.0.0.1:1334", "http://[::1]:80"] {
            assert_eq!(origins.check(Some(allowed)), Ok(()));
        }
        assert!(origins.check(Some("https://localhost.example.com")).is_err());
        assert_eq!(Origins::new(None, false).unwrap().check(Some("https://example.com")), Ok(()));
    }
}
