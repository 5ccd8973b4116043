//! What a released version stored or sent still opens. The fixtures are described in `README.md`.

mod stored;
mod wire;

/// The text of a file in `v1/`.
fn fixture(name: &str) -> String {
    let path = format!("{}/formats/v1/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
}
