//! An instance with `--listen`, and a client for it.

use postack_testkit::Process;
use postack_tests::{binary::until_logged, prelude::*};
use reqwest::{Client, Method, RequestBuilder, header::HeaderMap};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub struct Api {
    pub process: Process,
    /// `127.0.0.1:PORT`.
    pub address: String,
    client: Client,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is no JSON.
    pub json: Value,
}

impl Api {
    /// Runs `postack ARGUMENTS --listen 127.0.0.1:0`, and waits until the instance has started.
    pub async fn start(party: &Party, arguments: &[&str]) -> Self {
        let api = Self::listening(party, arguments).await;
        until_logged(&api.process, "started").await;
        api
    }

    /// The same, but waits only for the listener.
    pub async fn listening(party: &Party, arguments: &[&str]) -> Self {
        let process = Process::spawn(party.command(&[arguments, &["--listen", "127.0.0.1:0"]].concat())).unwrap();
        until_logged(&process, "listening on http://").await;
        let log = process.log();
        let address = log.split_once("listening on http://").unwrap().1.split_whitespace().next().unwrap().to_owned();
        #[allow(deprecated, reason = "ring is the one TLS back end of this workspace")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Self { process, address, client: Client::builder().no_proxy().tls_certs_only([]).build().unwrap() }
    }

    /// A request to finish with [`Ask::ask`].
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("http://{}{path}", self.address))
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, path)
    }

    /// A posting to `bank`.
    pub fn posting(&self, id: &str, payload: impl AsRef<[u8]>) -> RequestBuilder {
        self.post("/v1/postings?consumer=bank").header("idempotency-key", id.as_bytes()).body(payload.as_ref().to_vec())
    }

    /// Sends `METHOD PATH` as written, on a connection of its own. Each of `headers` ends in CRLF.
    pub async fn raw(&self, request: &str, headers: &str) -> TcpStream {
        let mut stream = within("a connection", TcpStream::connect(&self.address)).await.unwrap();
        let head = format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    /// Waits until `path` answers with `status`.
    pub async fn until_status(&self, path: &str, status: u16) {
        eventually(&format!("{status} from {path}"), async || self.get(path).ask().await.status == status).await;
    }
}

pub trait Ask {
    /// Asks the server to wait for the verdict.
    fn waiting(self) -> Self;
    /// Sends the request. Every error must be a problem document.
    async fn ask(self) -> Answer;
}

impl Ask for RequestBuilder {
    fn waiting(self) -> Self {
        self.header("prefer", "wait=300")
    }

    async fn ask(self) -> Answer {
        let (client, request) = self.build_split();
        let request = request.unwrap();
        let (what, has_body) = (format!("{} {}", request.method(), request.url()), request.method() != Method::HEAD);
        let response = within(&what, client.execute(request)).await.expect(&what);
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let answer = Answer::new(status, headers, &within(&what, response.bytes()).await.expect(&what));
        if status >= 400 && has_body {
            assert_eq!(answer.header("content-type"), "application/problem+json", "{what}: {answer:#?}");
            assert_eq!(answer.json["status"], status, "{what}: {answer:#?}");
            for field in ["type", "title", "detail"] {
                assert!(answer.json[field].as_str().is_some_and(|text| !text.is_empty()), "{what}: {answer:#?}");
            }
        }
        answer
    }
}

impl Answer {
    fn new(status: u16, headers: HeaderMap, body: &[u8]) -> Self {
        let json = serde_json::from_slice(body).unwrap_or_default();
        Self { status, headers, text: String::from_utf8_lossy(body).into_owned(), json }
    }

    /// The status and body of the answer to [`Api::raw`].
    pub async fn read(mut stream: TcpStream) -> Self {
        let mut text = String::new();
        within("an answer", stream.read_to_string(&mut text)).await.unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer: {text:?}"));
        Self::new(head[9..12].parse().unwrap(), HeaderMap::new(), body.as_bytes())
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The JSON, if the status is this one.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self:#?}");
        self.json.clone()
    }

    /// Checks the status, and that the detail names `cause`.
    #[track_caller]
    pub fn refuses(&self, status: u16, cause: &str) {
        assert!(self.is(status)["detail"].as_str().unwrap().contains(cause), "wanted \"{cause}\": {self:#?}");
    }
}
