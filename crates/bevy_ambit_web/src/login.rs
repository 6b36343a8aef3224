//! How a page gets its token, and the address to use it at.

use std::{
    fmt,
    str::FromStr,
    sync::{Arc, OnceLock},
};

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use crate::{hex, platform};

pub(crate) const TOKEN_PREFIX: &str = "token=";

/// What a login endpoint answers with: a server's address, with its certificate's hash, and a token for it.
///
/// It converts to and from one line of text, and into a [`Connect`].
#[derive(Clone, Debug)]
pub struct Login {
    address: String,
    token: Option<ConnectToken>,
}

impl Login {
    /// `address` is the server's [`TransportAddress`](bevy_ambit::transport::TransportAddress), or a URL.
    pub fn new(address: impl ToString) -> Self {
        Self { address: address.to_string(), token: None }
    }

    /// For a server that takes tokens.
    #[must_use]
    pub fn with_token(self, token: ConnectToken) -> Self {
        Self { token: Some(token), ..self }
    }

    /// The token alone. A native client can pass that to `connect`, and so use UDP.
    pub fn token(&self) -> Option<&ConnectToken> {
        self.token.as_ref()
    }
}

/// The text has the token's keys, so send it only over HTTPS, and do not log it.
impl fmt::Display for Login {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.address)?;
        match &self.token {
            Some(token) => write!(formatter, " {TOKEN_PREFIX}{}", hex::encode(&token.to_bytes())),
            None => Ok(()),
        }
    }
}

impl FromStr for Login {
    type Err = LoginError;

    fn from_str(text: &str) -> Result<Self, LoginError> {
        let mut token = None;
        let mut words = Vec::new();
        for word in text.trim_start_matches('\u{feff}').split_whitespace() {
            if let Some(digits) = word.strip_prefix(TOKEN_PREFIX) {
                let read =
                    hex::decode(digits).and_then(|bytes| ConnectToken::from_bytes(&bytes).ok());
                token = Some(read.ok_or(LoginError::DamagedToken)?);
            } else {
                words.push(word);
            }
        }
        let is_url = |word: &&str| word.contains("://") && word.starts_with(char::is_alphabetic);
        if words.is_empty() || !words.iter().all(is_url) {
            return Err(LoginError::NotALogin);
        }
        Ok(Self { address: words.join(" "), token })
    }
}

impl From<Login> for Connect {
    fn from(Login { address, token }: Login) -> Self {
        match token {
            Some(token) => Self::with_token(token).at(address),
            None => Self::to(address),
        }
    }
}

/// Why some text is not a [`Login`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoginError {
    /// It is something else, such as a page of HTML.
    NotALogin,
    /// Its token cannot be read.
    DamagedToken,
}

impl fmt::Display for LoginError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotALogin => "the text is not a login; make it with `Login::to_string`, from an address that is a URL",
            Self::DamagedToken => "the login's token is damaged or cut short; get a new one",
        })
    }
}

impl std::error::Error for LoginError {}

/// Triggered when [`log_in`](WebCommands::log_in) has got no [`Login`]. It is also logged.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct LoginFailed {
    /// Why, in words for the player.
    pub cause: String,
}

/// Logs a page in.
pub trait WebCommands: sealed::Sealed {
    /// Posts to `url` with the page's cookies, and connects with the [`Login`] that comes back. If none does,
    /// [`LoginFailed`] follows. The role stays idle until the answer comes, and a later call replaces this one.
    ///
    /// It works only in a browser. A native client fetches the text with an HTTP client, and parses it.
    fn log_in(&mut self, url: impl Into<String>);
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::prelude::Commands<'_, '_> {}
}

impl WebCommands for Commands<'_, '_> {
    fn log_in(&mut self, url: impl Into<String>) {
        let (url, answer) = (url.into(), Arc::new(OnceLock::new()));
        let slot = answer.clone();
        platform::post(url.clone(), move |result| _ = slot.set(result));
        self.queue(|world: &mut World| {
            if world.contains_resource::<AwaitsLogins>() {
                world.insert_resource(PendingLogin { url, answer });
            } else {
                fail(&mut world.commands(), &url, "this app lacks `WebPlugin`; add it");
            }
        });
    }
}

#[derive(Resource)]
struct PendingLogin {
    url: String,
    answer: Arc<OnceLock<Result<String, String>>>,
}

/// Shows that the plugin has been added.
#[derive(Resource)]
struct AwaitsLogins;

fn fail(commands: &mut Commands, url: &str, cause: &str) {
    let cause = format!("cannot log in at {url}: {cause}");
    error!("{cause}");
    commands.trigger(LoginFailed { cause });
}

pub(crate) fn plugin(app: &mut App) {
    app.insert_resource(AwaitsLogins)
        .add_systems(First, connect_when_answered.run_if(resource_exists::<PendingLogin>));
}

fn connect_when_answered(pending: Res<PendingLogin>, mut commands: Commands) {
    let Some(answer) = pending.answer.get() else { return };
    commands.remove_resource::<PendingLogin>();
    match answer.clone().and_then(|text| text.parse::<Login>().map_err(|error| error.to_string())) {
        Ok(login) => commands.connect(login),
        Err(cause) => fail(&mut commands, &pending.url, &cause),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_login_reads_back_and_other_text_is_refused() {
        let server = "127.0.0.1:5000".parse().unwrap();
        let token = TokenKey::generate().issue(PlayerId(1), server, Duration::from_secs(30));
        let text = Login::new("https://a:1/ ws://a:2/").with_token(token).to_string();
        assert_eq!(format!("\u{feff}{text}\r\n").parse::<Login>().unwrap().to_string(), text);

        let error = |text: &str| text.parse::<Login>().unwrap_err();
        assert_eq!(error(&text[..200]), LoginError::DamagedToken);
        assert_eq!(error("<!doctype html> <a href=https://a>"), LoginError::NotALogin);
        assert_eq!(error(&format!("{{\"login\":\"{text}")), LoginError::NotALogin);
        assert_eq!(error(""), LoginError::NotALogin);
    }
}
