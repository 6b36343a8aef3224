//! Keys and connect tokens.

use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
    time::Duration,
};

use base64::prelude::*;
use bevy_ambit::{PlayerId, TokenKey};
use serde_json::json;

use crate::{
    arguments::TokenRequest,
    error::Error,
    output::{OutputFile, Report},
};

pub fn new_key(path: &Path, force: bool) -> Result<Report, Error> {
    write(path, &TokenKey::generate().to_bytes(), force)?;
    let name = path.display().to_string();
    Ok(Report::new(
        format!("wrote a new key to {name}; never give it to a client"),
        json!({ "file": name }),
    ))
}

pub fn new_token(request: &TokenRequest) -> Result<Report, Error> {
    let &TokenRequest { player, server, seconds, force, .. } = request;
    if server.ip().is_unspecified() || server.port() == 0 {
        return Err(Error::Other(format!(
            "no client can reach {server}; give the server's public address"
        )));
    }
    let key = read_key(&request.key)?;
    let token = key.issue(PlayerId(player), server, Duration::from_secs(seconds)).to_bytes();
    let Some(path) = &request.output else {
        let text = BASE64_STANDARD.encode(token);
        return Ok(Report::new(text.clone(), json!({ "token": text, "seconds": seconds })));
    };
    write(path, &token, force)?;
    let name = path.display().to_string();
    Ok(Report::new(
        format!("wrote a token to {name}; player {player} can use it once, within {seconds} s"),
        json!({ "file": name, "seconds": seconds }),
    ))
}

fn read_key(path: &Path) -> Result<TokenKey, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(33).read_to_end(&mut bytes))
        .map_err(Error::of_file(path))?;
    let not_a_key = |_| {
        Error::Other(format!(
            "{} is not a key, which has 32 bytes; make one with `ambit key new`",
            path.display()
        ))
    };
    bytes.try_into().map(TokenKey::from_bytes).map_err(not_a_key)
}

fn write(path: &Path, bytes: &[u8], force: bool) -> Result<(), Error> {
    let mut file = OutputFile::create(path, force)?;
    file.draft.write_all(bytes).map_err(Error::of_file(path))?;
    file.finish()
}
