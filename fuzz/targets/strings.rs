//! Connection strings, service files and password files: nothing panics, and what is escaped is read back.

#![no_main]

#[allow(dead_code, unused_imports, reason = "the store uses the rest")]
#[path = "../../crates/postack-store/src/link/address/string/mod.rs"]
mod string;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use string::{Host, passfile, service};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let section = service::section(&text, "shop").ok().flatten();
    for parameters in string::read(&text).ok().into_iter().chain(section) {
        if let Ok(hosts) = Host::list(&parameters, "/default") {
            assert!(!hosts.is_empty() && hosts.iter().all(|host| host.port > 0 && !host.name.is_empty()));
        }
    }
    assert_ne!(passfile::password(bytes, ["::1", "5432", "shop", "me"]), Some(Vec::new()));
    if bytes.is_empty() || bytes.contains(&0) {
        return;
    }

    let encoded = percent_encode(bytes, NON_ALPHANUMERIC);
    let escaped = text.replace('\\', r"\\").replace('\'', r"\'").replace(':', r"\:");
    for (written, password) in [
        (format!("postgres://me:{encoded}@db/shop"), bytes),
        (format!("postgres://db/shop?password={encoded}&user=me"), bytes),
        (format!("password='{escaped}' host=db"), text.as_bytes()),
    ] {
        let parameters = string::read(&written).unwrap();
        assert_eq!((parameters.bytes("password"), parameters.text("host")), (Some(password), Some("db")));
    }
    if !text.contains(['\r', '\n']) {
        let line = format!("db:*:{escaped}:*:{escaped}\n");
        assert_eq!(passfile::password(line.as_bytes(), ["db", "1", &text, "me"]).as_deref(), Some(text.as_bytes()));
    }
});
