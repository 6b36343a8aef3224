//! Keeps passwords out of messages, wherever on the command line a URL was put.

/// It errs towards yes, so that it holds for a mistyped URL too.
pub fn may_hold_password(text: &str) -> bool {
    // A Windows path has a colon after the letter of its drive.
    let is_drive = |before: &str, after: &str| before.len() == 1 && after.starts_with(['\\', '/']);
    let has_credentials = text.split_once(':').is_some_and(|(before, after)| {
        let is_cut_short = after.strip_prefix("//").is_some_and(|rest| rest.contains(':'));
        !is_drive(before, after) && (after.contains('@') || is_cut_short)
    });
    has_credentials || text.contains("password=")
}

/// Leaves out of `message` each of this process's arguments that may hold a password.
pub fn redact(message: &str) -> String {
    let given = std::env::args_os().skip(1).chain(std::env::var_os("AMBIT_WORLD"));
    let mut message = message.to_owned();
    for argument in given {
        let argument = argument.to_string_lossy();
        // A value may be joined to its option, as in `--to=URL` and `-oURL`.
        let value = match argument.strip_prefix("--") {
            Some(option) => option.split_once('=').map_or(option, |(_, value)| value),
            None if argument.starts_with('-') => argument.get(2..).unwrap_or_default(),
            None => &argument,
        };
        if may_hold_password(value) {
            message = message.replace(value, "<URL>");
        }
    }
    message
}
