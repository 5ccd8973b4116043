//! Finds the structure of JSON without parsing it.
//!
//! A parser gives up on a whole frame at its first bad byte. Cutting the frame apart first lets one envelope be bad
//! alone.

/// The brackets and commas outside strings, as (offset, byte).
fn structure(json: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let byte = *json.get(at)?;
            at += 1;
            match byte {
                b'[' | b']' | b'{' | b'}' | b',' => return Some((at - 1, byte)),
                b'"' => loop {
                    at += memchr::memchr2(b'"', b'\\', json.get(at..)?)? + 1;
                    if json[at - 1] == b'"' {
                        break;
                    }
                    at += 1;
                },
                _ => {}
            }
        }
    })
}

/// Whether `json` is nested more than `limit` levels deep.
pub(super) fn is_deeper_than(json: &[u8], limit: usize) -> bool {
    let mut depth = 0_usize;
    structure(json).any(|(_, byte)| {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > limit
    })
}

/// The bytes after the last element are not the end of an array.
#[derive(Debug)]
pub(super) struct Unclosed;

/// The elements of the array that `json` begins with, unparsed. The last item is an error unless the array ends
/// where `json` does.
pub(super) fn elements(json: &[u8]) -> impl Iterator<Item = Result<&[u8], Unclosed>> {
    let mut marks = structure(json).skip(1);
    let (mut start, mut depth) = (Some(1), 0_usize);
    std::iter::from_fn(move || {
        let from = start.take()?;
        for (at, byte) in marks.by_ref() {
            match (byte, depth) {
                (b',', 0) => {
                    start = Some(at + 1);
                    return Some(Ok(json[from..at].trim_ascii()));
                }
                (b']', 0) if at + 1 == json.len() => {
                    let last = json[from..at].trim_ascii();
                    return (from > 1 || !last.is_empty()).then_some(Ok(last));
                }
                (b']' | b'}', 0) => break,
                (b']' | b'}', _) => depth -= 1,
                (b'[' | b'{', _) => depth += 1,
                _ => {}
            }
        }
        Some(Err(Unclosed))
    })
}
