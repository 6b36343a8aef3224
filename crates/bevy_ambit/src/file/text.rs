//! From the bytes that an editor has saved to text that TOML's parser takes.
//!
//! Every line keeps its number, and what is inside a string is never changed.

/// The text, with `\n` for each line end and U+FFFD for whatever is neither UTF-8 nor UTF-16.
pub(super) fn decode(bytes: &[u8]) -> String {
    let wide = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit)));
        text + if rest.is_empty() { "" } else { "\u{fffd}" }
    };
    // TOML starts with an ASCII character, so a zero beside it can only be its other half.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The ASCII character that a full-width or typographic one stands for.
pub(super) fn narrow(letter: char) -> char {
    match letter {
        '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(letter) - 0xfee0) as u8),
        '\u{2212}' => '-',
        '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{3000}' => ' ',
        _ => letter,
    }
}

/// Drops comments, so that their encoding does not matter, and undoes what word processors, web pages
/// and the habits of other formats add.
pub(super) fn tidy(text: &str) -> String {
    let (mut tidied, mut rest) = (String::with_capacity(text.len()), text);
    // The last character that is not a space.
    let mut previous = '\n';
    while let Some(first) = rest.chars().next() {
        let mut length = first.len_utf8();
        match narrow(first) {
            '#' => length = line(rest).len(),
            // A Markdown fence.
            '`' if previous == '\n' && rest.starts_with("```") => length = line(rest).len(),
            // Byte-order marks, zero-width spaces, and the end of a DOS file.
            '\u{feff}' | '\u{200b}' | '\u{1a}' => {}
            '"' | '\'' if first.is_ascii() => {
                length = string_length(rest);
                tidied.push_str(&rest[..length]);
            }
            '“' | '”' | '„' | '‘' | '’' | '"' | '\'' => {
                match curly_string(&rest[length..]) {
                    Some((contents, taken)) => {
                        tidied.push_str(&format!("'{contents}'"));
                        length += taken;
                    }
                    // The parser stops here, so the rest of the line need not be searched again.
                    None => {
                        length = line(rest).len();
                        tidied.push_str(&rest[..length]);
                    }
                }
            }
            _ if previous == '=' && first.is_ascii_alphabetic() => {
                let is_end = |letter: char| !letter.is_ascii_alphanumeric() && letter != '_';
                length = rest.find(is_end).unwrap_or(rest.len());
                tidied.push_str(&bare_word(&rest[..length]));
            }
            letter => tidied.push(letter),
        }
        if !matches!(narrow(first), ' ' | '\t' | '\u{feff}' | '\u{200b}') {
            previous = narrow(first);
        }
        rest = &rest[length..];
    }
    tidied
}

/// Where tidied text has more than `limit` open brackets and dots in their keys, if it does.
///
/// TOML's parser limits each kind of nesting, but not the two together, which overflow its stack.
pub(super) fn nesting_past(limit: usize, text: &str) -> Option<usize> {
    // The depth inside each open bracket.
    let mut open = Vec::new();
    let (mut depth, mut at) = (0, 0);
    while let Some(byte) = text.as_bytes().get(at) {
        match byte {
            b'"' | b'\'' => at += string_length(&text[at..]) - 1,
            b'.' => depth += 1,
            b'[' | b'{' => {
                depth += 1;
                open.push(depth);
            }
            b']' | b'}' => {
                open.pop();
                depth = open.last().copied().unwrap_or(0);
            }
            b',' => depth = open.last().copied().unwrap_or(0),
            b'\n' if open.is_empty() => depth = 0,
            _ => {}
        }
        if depth > limit {
            return Some(at);
        }
        at += 1;
    }
    None
}

fn line(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}

/// The length of the TOML string that starts `text`, or of what there is of it.
fn string_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let quote = bytes[0];
    let quotes = if bytes.starts_with(&[quote; 3]) { 3 } else { 1 };
    let mut at = quotes;
    while at < bytes.len() {
        match bytes[at] {
            b'\\' if quote == b'"' => at += 2,
            b'\n' if quotes == 1 => return at,
            byte if byte == quote && quotes == 1 => return at + 1,
            // A multi-line string may end with quotes of its own, just before the closing three.
            byte if byte == quote => {
                let run = bytes[at..].iter().take_while(|byte| **byte == quote).count();
                at += run;
                if run >= 3 {
                    return at;
                }
            }
            _ => at += 1,
        }
    }
    bytes.len()
}

/// What follows a typographic quote up to the next quote on its line, and the length with that quote.
fn curly_string(text: &str) -> Option<(&str, usize)> {
    let is_end = |letter: char| matches!(narrow(letter), '“' | '”' | '‘' | '’' | '"' | '\'' | '\n');
    let (at, end) = text.char_indices().find(|(_, letter)| is_end(*letter))?;
    (end != '\n').then(|| (&text[..at], at + end.len_utf8()))
}

/// A value that is a word with no quotes, as TOML spells it.
fn bare_word(word: &str) -> String {
    let lower = word.to_ascii_lowercase();
    match &lower[..] {
        "true" | "false" | "inf" | "nan" => lower,
        // These could mean either the word or no value, so the parser is left to refuse them.
        "none" | "null" | "nil" => word.into(),
        _ => format!("'{word}'"),
    }
}
