//! Makes text from outside safe to store and to print.

use std::{borrow::Cow, error::Error};

/// `text` as one line of at most `limit` bytes, with its control characters spelt out. If it is too long, its middle goes:
/// an error may name its cause first, or as in Python last.
///
/// PostgreSQL refuses NUL, and a terminal obeys escape sequences, so neither may pass.
pub fn one_line(text: &str, limit: usize) -> String {
    if text.len() <= limit && !text.contains(char::is_control) {
        return text.to_owned();
    }
    let spelt = |character: char| match character.is_control() {
        true => character.escape_debug().to_string(),
        false => character.to_string(),
    };
    let fitting = |room: usize| {
        let mut used = 0;
        move |piece: &String| {
            used += piece.len();
            used <= room
        }
    };
    let whole: Vec<_> = text.chars().map(spelt).take_while(fitting(limit)).collect();
    if text.chars().nth(whole.len()).is_none() {
        return whole.concat();
    }
    let room = limit.saturating_sub('…'.len_utf8());
    let head: String = whole.into_iter().take_while(fitting(room / 3)).collect();
    let tail: Vec<_> = text.chars().rev().map(spelt).take_while(fitting(room - head.len())).collect();
    format!("{head}…{}", tail.into_iter().rev().collect::<String>())
}

/// `text` with the characters that reorder what follows them spelt out, in a way that is also valid in JSON.
pub fn in_reading_order(text: &str) -> Cow<'_, str> {
    let spelt = |character| match is_bidi_control(character) {
        true => format!("\\u{:04x}", u32::from(character)),
        false => character.to_string(),
    };
    if text.contains(is_bidi_control) { text.chars().map(spelt).collect::<String>().into() } else { text.into() }
}

fn is_bidi_control(character: char) -> bool {
    matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// An error and its causes, which `Display` alone leaves out.
pub fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(one_line("a\0b\n\u{1b}[2J", 100), r"a\0b\n\u{1b}[2J");
    }

    #[test]
    fn long_text_keeps_both_ends_and_is_cut_between_characters() {
        assert_eq!(one_line("abcdefghijklmnop", 12), "abc…klmnop");
        assert_eq!(one_line("aééééz", 8), "a…éz");
    }

    #[test]
    fn no_character_that_reorders_a_line_passes() {
        let controls = "\u{61c}\u{200e}\u{200f}\u{202a}\u{202e}\u{2066}\u{2069}";
        assert!(in_reading_order(controls).is_ascii());
        assert_eq!(serde_json::from_str::<String>(&in_reading_order(&format!("\"{controls}\""))).unwrap(), controls);
    }
}
