//! Makes text from outside safe to store and to print.

use std::error::Error;

/// `text` as one line of at most `limit` bytes, with its control characters spelt out.
///
/// PostgreSQL refuses NUL, and a terminal obeys escape sequences, so neither may pass.
pub fn one_line(text: &str, limit: usize) -> String {
    if text.len() <= limit && !text.contains(char::is_control) {
        return text.to_owned();
    }
    let mut line = String::new();
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_debug());
        } else {
            line.push(character);
        }
        if line.len() > limit {
            line.truncate(line.floor_char_boundary(limit.saturating_sub('…'.len_utf8())));
            line.push('…');
            break;
        }
    }
    line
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
    fn long_text_is_cut_between_characters() {
        assert_eq!(one_line("ééééé", 8), "éé…");
    }
}
