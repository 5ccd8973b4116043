//! The console: one page with its style and script inside, and no data. It gets that from the API.

use std::sync::LazyLock;

use axum::{
    http::header,
    response::{Html, IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};

const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = concat!(
    include_str!("elements.js"),
    include_str!("controls.js"),
    include_str!("patch.js"),
    include_str!("api.js"),
    include_str!("page.js"),
    include_str!("bytes.js"),
    include_str!("waiting.js"),
    include_str!("charts.js"),
    include_str!("overview.js"),
    include_str!("actions.js"),
    include_str!("list.js"),
    include_str!("message.js"),
    include_str!("failures.js"),
    include_str!("flow.js"),
    include_str!("reconcile.js"),
    include_str!("issues.js"),
    "start();\n"
);

static PAGE: LazyLock<String> =
    LazyLock::new(|| include_str!("index.html").replace("{style}", STYLE).replace("{script}", SCRIPT));

/// Only our own script and style may run, and the script cannot turn text into markup even by mistake.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    )
});

pub(super) fn page() -> Response {
    ([(header::CONTENT_SECURITY_POLICY, POLICY.as_str())], Html(PAGE.as_str())).into_response()
}
