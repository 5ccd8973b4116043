//! Data to standard output, and complaints to standard error.

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use postack::internal::text::{in_reading_order, one_line, with_causes};
use serde::Serialize;

/// Like `println!`, but a closed pipe is an error to return and not a panic, and nobody's text can reorder the line.
macro_rules! say {
    ($($arguments:tt)*) => {{
        use std::io::Write;
        let line = format!($($arguments)*);
        writeln!(std::io::stdout(), "{}", postack::internal::text::in_reading_order(&line)).map_err($crate::output::Unwritable)
    }};
}
pub(crate) use say;

/// Standard output could not be written to.
#[derive(Debug)]
pub(crate) struct Unwritable(pub(crate) io::Error);

impl std::fmt::Display for Unwritable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "cannot write to standard output: {}", self.0)
    }
}

impl std::error::Error for Unwritable {}

/// Tells the person something that is not data.
pub(crate) fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{}", in_reading_order(&text.to_string()));
}

/// Names the cause in one line, unless it is that the reader of our output has had enough.
pub(crate) fn complain(error: &anyhow::Error, code: ExitCode) -> ExitCode {
    if error.downcast_ref::<Unwritable>().is_some_and(|error| error.0.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    remark(format_args!("error: {}", one_line(&with_causes(error.as_ref()), 4000)));
    code
}

/// One JSON value on one line.
pub(crate) fn json(value: &impl Serialize) -> anyhow::Result<()> {
    Ok(say!("{}", serde_json::to_string(value)?)?)
}

/// Someone's bytes: as they are for a program, and made harmless for a terminal.
pub(crate) fn bytes(bytes: &[u8]) -> Result<(), Unwritable> {
    let mut out = io::stdout();
    if out.is_terminal() {
        return String::from_utf8_lossy(bytes).lines().try_for_each(|line| say!("{}", one_line(line, usize::MAX)));
    }
    out.write_all(bytes).and_then(|()| out.flush()).map_err(Unwritable)
}

/// Someone's bytes in one line: the text, or else hex.
pub(crate) fn preview(bytes: &[u8]) -> String {
    const SHOWN: usize = 600;
    let (shown, whole) = match str::from_utf8(bytes) {
        Ok(text) => (one_line(text, SHOWN), bytes.len() <= SHOWN),
        Err(_) => (bytes.iter().take(64).fold(r"\x".to_owned(), |hex, byte| hex + &format!("{byte:02x}")), false),
    };
    if whole { shown } else { format!("{shown} ({} bytes)", bytes.len()) }
}

/// A time to the second.
pub(crate) fn second(time: postack::Timestamp) -> String {
    format!("{time:.19}Z")
}

/// Rows in aligned columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<(), Unwritable> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| one_line(&in_reading_order(&cell), 5000))).collect();
    let widths: [_; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say!("{}", cells.join("  ").trim_end())
    })
}
