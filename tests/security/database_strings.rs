//! A connection string reaches the server that `psql` reaches, with the same protection.

use std::{process::Command, time::Duration};

use postack::ErrorKind;
use postack_testkit::Postgres;
use postack_tests::{binary, database};
use tokio::net::{TcpListener, TcpStream, UnixListener};

use crate::{
    libpq::{assert_agree, postack},
    support::{Authority, Files, assert_keeps},
};

/// A server with TLS, one without, and a standby.
struct Servers {
    sealed: Postgres,
    plain: Postgres,
    standby: Postgres,
    /// Accepts connections and says nothing.
    silent: TcpListener,
    /// Holds a socket that leads to `plain`, under the port of `sealed`.
    sockets: Files,
    authority: Authority,
}

impl Servers {
    async fn start() -> Self {
        let authority = Authority::new("ours");
        let rules = "host all \"a@b\" 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust";
        let (sealed, plain, standby) = tokio::try_join!(
            authority.postgres(rules).setting("cluster_name", "sealed").start(),
            Postgres::builder().setting("cluster_name", "plain").start(),
            Postgres::builder().setting("cluster_name", "standby").file("standby.signal", "").start(),
        )
        .unwrap();
        let client = database::connect(&sealed.create_database("a b/ü").await.unwrap()).await.unwrap();
        client.batch_execute(r#"CREATE USER "a@b" PASSWORD 'p@:/ ''\%'"#).await.unwrap();
        let (sockets, port) = (Files::new(), plain.port());
        let listener = UnixListener::bind(format!("{}/.s.PGSQL.{}", sockets.folder(), sealed.port())).unwrap();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
            }
        });
        Self { sealed, plain, standby, silent: TcpListener::bind("127.0.0.1:0").await.unwrap(), sockets, authority }
    }

    fn fill(&self, string: &str) -> String {
        [
            ("$URL", "postgres://postgres@127.0.0.1:$SEALED/postgres".into()),
            ("$TWO", "user=postgres host=127.0.0.1,127.0.0.1".into()),
            ("$SEALED", self.sealed.port().to_string()),
            ("$PLAIN", self.plain.port().to_string()),
            ("$STANDBY", self.standby.port().to_string()),
            ("$SILENT", self.silent.local_addr().unwrap().port().to_string()),
            ("$SOCKETS", self.sockets.folder().into()),
            ("$ESCAPED", self.sockets.folder().replace('/', "%2F")),
            ("$ROOT", self.authority.root.clone()),
        ]
        .iter()
        .fold(string.to_owned(), |string, (name, value): &(_, String)| string.replace(name, value))
    }
}

const SEALED: Option<&str> = Some("sealed postgres postgres TLSv1.3");
const CLEAR: Option<&str> = Some("sealed postgres postgres clear");
const PLAIN: Option<&str> = Some("plain postgres postgres clear");
const STANDBY: Option<&str> = Some("standby postgres postgres clear");
const ODD: Option<&str> = Some("sealed a b/ü a@b TLSv1.3");

const TABLE: &[(&str, Option<&str>)] = &[
    // The two forms.
    ("$URL", SEALED),
    ("postgresql://postgres@127.0.0.1:$SEALED", SEALED),
    ("postgres://postgres@[127.0.0.1]:$SEALED/?", SEALED),
    ("postgres://?host=127.0.0.1&port=$SEALED&%75ser=postgres&", SEALED),
    ("postgres://a%40b:p%40%3A%2F%20'%5C%25@127.0.0.1:$SEALED/a%20b%2F%C3%BC", ODD),
    (r"host = 127.0.0.1 port='$SEALED'user=a@b password='p@:/ \'\\%' dbname=a\ b/ü", ODD),
    ("hostaddr=127.0.0.1\tport=$SEALED\nuser=postgres dbname=''", SEALED),
    ("$URL?options=-c%20test.mark%3Dhere", Some("sealed postgres postgres TLSv1.3 here")),
    ("$URL?nonsense=1", None),
    ("$URL?sslmode", None),
    ("$URL?application_name=%00", None),
    ("$URL?connect_timeout=soon", None),
    ("host=127.0.0.1 port=$SEALED user='postgres", None),
    // What comes later replaces what came before.
    ("$URL?port=$PLAIN", PLAIN),
    ("$URL?host=$SOCKETS", PLAIN),
    ("$URL?dbname=template1", Some("sealed template1 postgres TLSv1.3")),
    ("postgres://nobody@127.0.0.1:$SEALED/postgres?user=postgres", SEALED),
    ("user=postgres port=$SEALED host=$SOCKETS host=127.0.0.1", SEALED),
    // Lists.
    ("postgres://postgres@$ESCAPED:$SEALED", PLAIN),
    ("postgres://postgres@$ESCAPED%2Fabsent:1,127.0.0.1:$SEALED", SEALED),
    ("$URL?host=$SOCKETS/absent,127.0.0.1", SEALED),
    ("$URL?host=$SOCKETS/absent,127.0.0.1&hostaddr=,127.0.0.1", SEALED),
    ("$URL?host=$SOCKETS&hostaddr=127.0.0.1", SEALED),
    ("$URL?port=$SEALED,$PLAIN", None),
    ("$TWO port=$SEALED hostaddr=127.0.0.1", None),
    ("$TWO port=$SILENT,$PLAIN connect_timeout=3", PLAIN),
    ("$TWO port=$PLAIN,$SEALED dbname='a b/ü'", None),
    // Kinds of server.
    ("$TWO port=$STANDBY,$PLAIN target_session_attrs=any", STANDBY),
    ("$TWO port=$STANDBY,$PLAIN target_session_attrs=read-write", PLAIN),
    ("$TWO port=$STANDBY,$PLAIN target_session_attrs=primary", PLAIN),
    ("$TWO port=$PLAIN,$STANDBY target_session_attrs=read-only", STANDBY),
    ("$TWO port=$PLAIN,$STANDBY target_session_attrs=standby", STANDBY),
    ("$TWO port=$PLAIN,$STANDBY target_session_attrs=prefer-standby", STANDBY),
    ("$TWO port=$PLAIN,$SEALED target_session_attrs=prefer-standby", PLAIN),
    ("$TWO port=$PLAIN,$SEALED target_session_attrs=standby", None),
    ("$URL?target_session_attrs=primary&options=-cdefault_transaction_read_only%3Don", SEALED),
    ("$URL?target_session_attrs=read-write&options=-cdefault_transaction_read_only%3Don", None),
    // TLS.
    ("$URL?sslmode=disable", CLEAR),
    ("$URL?sslmode=allow", CLEAR),
    ("$URL?sslmode=", None),
    ("$URL?sslmode=disable&ssl=true", SEALED),
    ("$URL?sslmode=disable&requiressl=1", SEALED),
    ("$URL?port=$PLAIN&ssl=true", None),
    ("$URL?port=$PLAIN&requiressl=0", PLAIN),
    ("$URL?sslmode=verify-full&sslrootcert=$ROOT&sslsni=0", SEALED),
    ("$URL?sslmode=verify-full&sslrootcert=$ROOT&host=other&hostaddr=127.0.0.1", None),
    ("$URL?sslmode=verify-ca&sslrootcert=$ROOT&host=not..a.name&hostaddr=127.0.0.1&sslsni=0", SEALED),
    ("$URL?sslmode=verify-full&host=$SOCKETS", PLAIN),
    ("$URL?sslmode=verify-full&sslrootcert=$ROOT&host=$SOCKETS/absent,127.0.0.1", SEALED),
    ("$URL?sslmode=verify-full&sslrootcert=$ROOT&host=$SOCKETS/absent,127.0.0.1&port=$PLAIN", None),
    ("$URL?sslcert=$SOCKETS/absent", SEALED),
    ("$URL?ssl_min_protocol_version=tlsv1.3", SEALED),
    ("$URL?ssl_max_protocol_version=TLSv1.2", Some("sealed postgres postgres TLSv1.2")),
    ("$URL?ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.2", None),
    ("$URL?channel_binding=require", None),
    // What changes nothing here.
    ("$URL?keepalives=1&keepalives_idle=5&keepalives_interval=5&keepalives_count=3&tcp_user_timeout=9000", SEALED),
    ("$URL?client_encoding=UTF8&fallback_application_name=x&sslcompression=0&replication=false", SEALED),
    ("$URL?gssencmode=disable&krbsrvname=x&gsslib=gssapi&requirepeer=nobody", SEALED),
];

#[tokio::test]
async fn each_string_reaches_what_psql_reaches() {
    let servers = Servers::start().await;
    assert_agree(TABLE.iter().map(|&(string, wanted)| (servers.fill(string), wanted))).await;

    let mut id = Command::new("id");
    id.arg("-un");
    let me = binary::run(id, b"").await.ok().trim().to_owned();
    if me != "postgres" {
        let client = database::connect(&servers.plain.create_database(&me).await.unwrap()).await.unwrap();
        client.batch_execute(&format!("CREATE USER \"{me}\"")).await.unwrap();
    }
    assert_agree([(servers.fill("postgres://127.0.0.1:$PLAIN"), Some(&*format!("plain {me} {me} clear")))]).await;
}

/// `psql` does not take these, or not in every version that the tests run on.
#[tokio::test]
async fn newer_keywords_and_those_of_the_driver_are_taken() {
    let servers = Servers::start().await;
    for query in [
        "keepalives_retries=3&pgbouncer=true&options=-c%20work_mem=8MB",
        "sslnegotiation=postgres&sslcertmode=disable&gssdelegation=0&min_protocol_version=3.0&max_protocol_version=latest",
    ] {
        assert_eq!(postack(&servers.fill(&format!("$URL?{query}"))).await.as_deref().ok(), SEALED, "{query}");
    }
    let balanced = servers.fill("$TWO port=$PLAIN,$STANDBY load_balance_hosts=random");
    let mut reached = std::collections::BTreeSet::new();
    let both = async || {
        reached.insert(postack(&balanced).await.unwrap());
        reached.len() == 2
    };
    postack_testkit::eventually("both hosts are reached", Duration::from_secs(30), both).await.unwrap();
}

#[tokio::test]
async fn a_silent_host_is_passed_over_after_the_server_timeout() {
    let servers = Servers::start().await;
    let url = servers.fill("$TWO port=$SILENT,$PLAIN");
    let arguments = ["migrate", "--participant", "shop", "--server-timeout", "2s", "--database-url", &url];
    binary::run(binary::command(&arguments), b"").await.ok();
}

#[tokio::test]
async fn an_error_tells_absence_from_refusal_and_keeps_the_sqlstate() {
    let servers = Servers::start().await;
    let absent = servers.fill("$URL?host=$SOCKETS/absent,127.0.0.1&port=$SILENT&connect_timeout=1");
    let error = postack(&absent).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(
        ["/absent:", "No such file", "no answer in 1s"].iter().all(|part| error.to_string().contains(part)),
        "{error}"
    );
    let error = postack(&servers.fill("$URL?target_session_attrs=standby")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);

    let error = postack(&servers.fill("$URL?user=a@b&password=mistyped")).await.unwrap_err();
    assert_keeps("mistyped", &error.to_string());
    let cause =
        std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<postack::tokio_postgres::Error>());
    assert_eq!(
        (error.kind(), cause.and_then(|cause| Some(cause.code()?.code()))),
        (ErrorKind::Database, Some("28P01"))
    );
}

#[tokio::test]
async fn a_security_parameter_that_cannot_be_honoured_is_refused_by_name() {
    let folder = Files::new();
    for parameter in [
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslpassword=hunter2",
        "sslcertmode=require",
        "sslnegotiation=direct",
        "ssl_max_protocol_version=TLSv1.1",
        "scram_client_key=hunter2",
        "oauth_client_secret=hunter2",
        "min_protocol_version=3.2",
        "replication=database",
    ] {
        let error = postack(&format!("host={} {parameter}", folder.folder())).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
        assert!(error.to_string().contains(parameter.split_once('=').unwrap().0), "{error}");
        assert_keeps("hunter2", &error.to_string());
    }
}
