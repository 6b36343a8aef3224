//! Macros that give an enum its text form, so that printing and parsing cannot drift apart.

use std::str::{FromStr, SplitWhitespace};

/// An enum whose variants are each written as one word.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident $word:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            /// Every variant.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str(match self { $(Self::$variant => $word,)* })
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|known| known.to_string() == word);
                found.copied().ok_or_else(|| format!("`{word}` is none of {}", [$($word),*].join(", ")))
            }
        }
    };
}

/// An enum whose variants are each written as a verb and then `field=value` pairs.
macro_rules! verbs {
    ($(#[$meta:meta])* $name:ident {
        $($(#[$doc:meta])* $variant:ident $verb:literal { $($field:ident: $type:ty),* },)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant { $($field: $type),* },)* }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                match self {
                    $(Self::$variant { $($field),* } => {
                        formatter.write_str($verb)?;
                        $(write!(formatter, " {}={}", stringify!($field), $field)?;)*
                    })*
                }
                Ok(())
            }
        }

        impl $name {
            pub(super) fn parse(words: &mut std::str::SplitWhitespace) -> Result<Self, String> {
                match words.next().unwrap_or_default() {
                    $($verb => Ok(Self::$variant {
                        $($field: $crate::plan::syntax::field(words, stringify!($field))?),*
                    }),)*
                    verb => Err(format!("`{verb}` is none of {}", [$($verb),*].join(", "))),
                }
            }
        }
    };
}

pub(super) use {verbs, words};

fn value<T: FromStr<Err: ToString>>(word: &str) -> Result<T, String> {
    word.parse().map_err(|cause: T::Err| format!("cannot read `{word}`: {}", cause.to_string()))
}

/// Reads the next word.
pub(super) fn next<T: FromStr<Err: ToString>>(words: &mut SplitWhitespace) -> Result<T, String> {
    value(words.next().ok_or("the line ends too soon")?)
}

/// Reads the next word, which must be `name=value`.
pub(super) fn field<T: FromStr<Err: ToString>>(
    words: &mut SplitWhitespace,
    name: &str,
) -> Result<T, String> {
    match words.next().and_then(|word| word.split_once('=')) {
        Some((found, text)) if found == name => value(text),
        _ => Err(format!("`{name}=` should come next")),
    }
}
