//! `.pgpass`: lines of `host:port:database:user:password`.

/// The password on the first line that matches the host, the port, the database and the user.
pub(crate) fn password(file: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    let lines = file.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    let mut rests = lines.filter_map(|line| wanted.iter().try_fold(without_returns(line), after_match));
    rests.next().map(field).filter(|password| !password.is_empty())
}

fn without_returns(mut line: &[u8]) -> &[u8] {
    while let Some(shorter) = line.strip_suffix(b"\r") {
        line = shorter;
    }
    line
}

/// The rest of `line`, if its first field is `wanted` or the wildcard.
fn after_match<'a>(line: &'a [u8], wanted: &&str) -> Option<&'a [u8]> {
    if let Some(rest) = line.strip_prefix(b"*:") {
        return Some(rest);
    }
    // libpq lets a colon of the wanted text match without a backslash, so `::1:5432:…` is a line for IPv6 loopback.
    let mut rest = line;
    for byte in wanted.as_bytes() {
        rest = rest.strip_prefix(b"\\").unwrap_or(rest).strip_prefix(&[*byte])?;
    }
    rest.strip_prefix(b":")
}

/// The text up to the first colon, without its backslashes.
fn field(mut rest: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    loop {
        match rest {
            [] | [b':', ..] => return text,
            [b'\\', byte, after @ ..] | [byte, after @ ..] => {
                text.push(*byte);
                rest = after;
            }
        }
    }
}
