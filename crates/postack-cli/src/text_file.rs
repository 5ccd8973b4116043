//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark, CRLF or a last newline.
//!
//! Nothing is guessed and nothing is replaced, because these lines become postings.

use std::io::{self, BufRead, Read};
use std::path::Path;

use anyhow::{Result, bail, ensure};

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16(bool),
}

/// The lines of a text, read in bounded memory.
pub(crate) struct Lines<R> {
    reader: io::Chain<io::Cursor<Vec<u8>>, R>,
    encoding: Encoding,
    limit: usize,
}

impl<R: BufRead> Lines<R> {
    /// Reads lines of at most `limit` bytes of UTF-8.
    pub(crate) fn new(mut reader: R, limit: usize) -> Result<Self> {
        let mut head = Vec::new();
        // Waiting for more than the first byte could hold back a short first line that comes through a pipe.
        if matches!(reader.fill_buf()?.first(), Some(0xFF | 0xFE | 0)) {
            (&mut reader).take(4).read_to_end(&mut head)?;
        }
        let (encoding, mark) = match head[..] {
            [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => bail!("it is UTF-32: save it as UTF-8"),
            [0xFF, 0xFE, ..] => (Encoding::Utf16(false), 2),
            [0xFE, 0xFF, ..] => (Encoding::Utf16(true), 2),
            _ => (Encoding::Utf8, 0),
        };
        Ok(Self { reader: io::Cursor::new(head.split_off(mark)).chain(reader), encoding, limit })
    }

    /// The next line without its ending, or none at the end.
    pub(crate) fn next_line(&mut self) -> Result<Option<String>> {
        let line = match self.encoding {
            Encoding::Utf8 => self.utf8()?,
            Encoding::Utf16(big_endian) => self.utf16(big_endian)?,
        };
        // Files that were joined end to end have a mark in the middle too.
        let text = line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        if text.len() > self.limit {
            return self.too_long();
        }
        if text.contains('\r') {
            bail!(
                "it has a carriage return without a line feed, which may or may not end a line: save it with LF or CRLF"
            );
        }
        Ok((!line.is_empty()).then(|| text.to_owned()))
    }

    fn utf8(&mut self) -> Result<String> {
        let (mut bytes, most) = (Vec::new(), self.limit + 8);
        if (&mut self.reader).take(most as u64).read_until(b'\n', &mut bytes)? == most {
            return self.too_long();
        }
        if bytes.contains(&0) {
            bail!("it has a NUL byte, so it is binary, or UTF-16 without a byte-order mark: save it as UTF-8");
        }
        String::from_utf8(bytes).or_else(|error| {
            let at = error.utf8_error().valid_up_to();
            bail!(
                "byte {} (0x{:02X}) is not UTF-8, perhaps a Windows code page: save it as UTF-8",
                at + 1,
                error.as_bytes()[at]
            )
        })
    }

    fn utf16(&mut self, big_endian: bool) -> Result<String> {
        let mut units = Vec::new();
        while units.last() != Some(&0x0A) && !self.reader.fill_buf()?.is_empty() {
            let mut pair = [0; 2];
            if self.reader.read_exact(&mut pair).is_err() {
                bail!("it ends in the middle of a UTF-16 character");
            }
            units.push(if big_endian { u16::from_be_bytes(pair) } else { u16::from_le_bytes(pair) });
            if units.len() > self.limit + 8 {
                return self.too_long();
            }
        }
        String::from_utf16(&units).or_else(|_| bail!("it is not valid UTF-16: save it as UTF-8"))
    }

    fn too_long<T>(&self) -> Result<T> {
        bail!("it is longer than the limit of {} bytes", self.limit)
    }
}

/// A small file as a whole, with LF endings.
pub(crate) fn read(path: &Path) -> Result<String> {
    const LIMIT: usize = 1 << 20;
    let (mut lines, mut text) = (Lines::new(io::BufReader::new(std::fs::File::open(path)?), LIMIT)?, String::new());
    for number in 1.. {
        match lines.next_line().map_err(|error| error.context(format!("line {number}")))? {
            Some(_) if text.len() > LIMIT => return lines.too_long(),
            Some(line) => text = text + &line + "\n",
            None => break,
        }
    }
    Ok(text)
}

/// A file, or standard input for `-`.
pub(crate) fn open(path: &Path) -> io::Result<Box<dyn io::Read + Send>> {
    Ok(if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(std::fs::File::open(path)?) })
}

/// A payload, byte for byte.
pub(crate) fn bytes(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "it is larger than the payload limit of {limit} bytes");
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Result<Vec<String>> {
        let mut lines = Lines::new(bytes, 16)?;
        std::iter::from_fn(|| lines.next_line().transpose()).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        let units = || "\u{feff}aĊ😀\r\n\r\nb".encode_utf16();
        let (little, big): (Vec<_>, Vec<_>) =
            (units().flat_map(u16::to_le_bytes).collect(), units().flat_map(u16::to_be_bytes).collect());
        for bytes in ["aĊ😀\n\nb\n".as_bytes(), "\u{feff}aĊ😀\r\n\r\nb".as_bytes(), &little, &big] {
            assert_eq!(lines(bytes).unwrap(), ["aĊ😀", "", "b"]);
        }
    }

    #[test]
    fn what_is_ambiguous_is_refused_by_name() {
        for (bytes, cause) in [
            (&b"caf\xe9\n"[..], "byte 4 (0xE9) is not UTF-8"),
            (b"a\0b\0", "UTF-16 without a byte-order mark"),
            (b"a\rb\r", "carriage return"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"\xff\xfea\0b", "middle of a UTF-16 character"),
            (b"\xff\xfe\x3d\xd8a\0", "not valid UTF-16"),
            (b"01234567890123456\n", "limit of 16"),
        ] {
            let error = lines(bytes).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
