//! Headless Chromium, through chromedriver's WebDriver protocol.

use std::{os::unix::fs::MetadataExt, path::PathBuf, process::Command};

use postack_testkit::Process;
use postack_tests::{LIMIT, binary::until_logged, prelude::*};
use reqwest::Client;
use tempfile::TempDir;

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";

pub struct Browser {
    pub client: Client,
    url: String,
    /// Chromium is in its process group, and ends with it.
    _driver: Process,
    _home: TempDir,
}

fn on_path(name: &str) -> PathBuf {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not on PATH: run scripts/setup"))
}

/// The rest of the line in which a process logs `text`.
pub async fn logged_after(process: &Process, text: &str) -> String {
    until_logged(process, text).await;
    process.log().split_once(text).unwrap().1.lines().next().unwrap().trim().to_owned()
}

/// An instance, and the address of its console.
pub async fn serve(party: &Party, arguments: &[&str]) -> (Process, String) {
    let process = party.spawn(&[arguments, &["--listen", "127.0.0.1:0"]].concat()).await;
    let url = logged_after(&process, "listening on ").await;
    (process, format!("{url}/"))
}

impl Browser {
    pub async fn start() -> Self {
        let home = TempDir::new().unwrap();
        let mut command = Command::new(on_path("chromedriver"));
        command.arg("--port=0").envs(["TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"].map(|name| (name, home.path())));
        let driver = Process::spawn(command).unwrap();
        let port = logged_after(&driver, "started successfully on port ").await;
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1200,1000",
        ];
        // Chromium refuses to run its sandbox as root.
        if home.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox");
        }
        #[allow(deprecated, reason = "ring is the one TLS back end of this workspace")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = Client::builder().no_proxy().tls_certs_only([]).timeout(4 * LIMIT).build().unwrap();
        let url = format!("http://127.0.0.1:{}/session", port.trim_end_matches('.'));
        let mut browser = Self { client, url, _driver: driver, _home: home };
        let wanted = json!({
            "goog:chromeOptions": {"binary": on_path("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "ALL"},
        });
        let started = browser.call("", json!({"capabilities": {"alwaysMatch": wanted}})).await;
        browser.url += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    async fn try_call(&self, path: &str, body: Value) -> Result<Value, Value> {
        let response = self.client.post(format!("{}{path}", self.url)).body(body.to_string()).send().await.expect(path);
        let succeeded = response.status().is_success();
        let value = serde_json::from_slice::<Value>(&response.bytes().await.expect(path)).expect(path)["value"].take();
        if succeeded { Ok(value) } else { Err(value) }
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        self.try_call(path, body).await.unwrap_or_else(|error| panic!("{path}: {}", error["message"]))
    }

    pub async fn open(&self, url: &str) {
        self.call("/url", json!({"url": url})).await;
    }

    pub async fn reload(&self) {
        self.call("/refresh", json!({})).await;
    }

    /// Lays pages out for a screen of this width in pixels, which may be narrower than a window can be.
    pub async fn set_width(&self, width: u32) {
        let screen = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.call("/goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen})).await;
    }

    /// The value of a JavaScript expression in the page.
    pub async fn eval(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// Waits until a JavaScript expression is true.
    pub async fn until(&self, expression: &str) {
        if postack_testkit::eventually("", LIMIT, async || self.eval(expression).await == true).await.is_err() {
            let page = self.eval("location.href + document.body.innerText").await;
            panic!("never true: {expression}\n{page}\n{:#?}", self.errors().await);
        }
    }

    /// Waits until an element that matches `selector` shows `text`.
    pub async fn sees(&self, selector: &str, text: &str) {
        let (selector, text) = (json!(selector), json!(text));
        self.until(&format!("[...document.querySelectorAll({selector})].some(it => it.innerText.includes({text}))"))
            .await;
    }

    /// Clicks the first link or button with this text, once there is one.
    pub async fn click(&self, text: &str) {
        self.click_at(&format!("(//a | //button)[. = '{text}']")).await;
    }

    /// Clicks the check box of a message's row.
    pub async fn choose(&self, id: &str) {
        self.click_at(&format!("//input[@aria-label = 'Choose {id}']")).await;
    }

    /// Presses the button `verb…`, sees the `question` that it asks, and says yes.
    pub async fn confirm(&self, verb: &str, question: &str) {
        self.click(&format!("{verb}…")).await;
        self.sees("dialog", question).await;
        self.click(verb).await;
    }

    pub async fn click_at(&self, xpath: &str) {
        let click = async || {
            let found = self.try_call("/element", json!({"using": "xpath", "value": xpath})).await?;
            let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.try_call(&format!("/element/{id}/click"), json!({})).await
        };
        eventually(&format!("a click on {xpath}"), async || click().await.is_ok()).await;
    }

    /// Presses keys, wherever the focus is.
    pub async fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Vec<_>>()});
        self.call("/actions", json!({"actions": [keyboard]})).await;
    }

    /// Presses Tab until the focus is on an element that matches `selector`, and then Enter.
    pub async fn tab_to(&self, selector: &str) {
        let is_there = format!("document.activeElement.matches({})", json!(selector));
        eventually(&format!("the focus on {selector}"), async || {
            self.press(TAB).await;
            self.eval(&is_there).await == true
        })
        .await;
        self.press(ENTER).await;
    }

    /// The errors and warnings that the page has logged since the last call.
    pub async fn errors(&self) -> Vec<String> {
        let log = self.call("/se/log", json!({"type": "browser"})).await;
        let entries = log.as_array().unwrap().iter().filter(|it| it["level"] == "SEVERE" || it["level"] == "WARNING");
        entries.map(|entry| entry["message"].to_string()).collect()
    }
}
