//! `host=db.example.com password='two words'`

use super::{Parameters, Parsed};

const SHAPE: &str = "it must begin with postgres:// or postgresql://, or consist of key=value pairs";

pub(super) fn read(text: &str) -> Parsed<Parameters> {
    let (mut parameters, mut rest) = (Parameters::default(), text.trim_start_matches(is_space));
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').ok_or(SHAPE)?;
        if key.contains([':', '/', '@']) {
            return Err(SHAPE.into());
        }
        let (value, after) = value(after.trim_start_matches(is_space))?;
        parameters.set(key.trim_end_matches(is_space), value.as_bytes())?;
        rest = after.trim_start_matches(is_space);
    }
    Ok(parameters)
}

/// The value that `text` begins with, bare or in single quotes, and what follows it.
fn value(text: &str) -> Parsed<(String, &str)> {
    let inside = text.strip_prefix('\'');
    let (quoted, mut characters, mut value) = (inside.is_some(), inside.unwrap_or(text).chars(), String::new());
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if quoted => break,
            Some(character) if quoted || !is_space(character) => value.push(character),
            None if quoted => return Err("a value's closing quote is missing".into()),
            _ => break,
        }
    }
    Ok((value, characters.as_str()))
}

/// C's `isspace`.
fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t'..='\r')
}
