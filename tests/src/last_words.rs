//! last_words.
