//! What a released version stored or sent still opens. The fixtures are described in `README.md`.

mod stored;
mod version_2;
mod wire;

const VERSIONS: [&str; 2] = ["v1", "v2"];

/// The text of a file in a version's folder.
fn fixture(version: &str, name: &str) -> String {
    let path = format!("{}/formats/{version}/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
}
