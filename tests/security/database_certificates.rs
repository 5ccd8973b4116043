//! Certificates that libpq takes and rustls alone does not, and revocation lists.

use std::{fs::Permissions, os::unix::fs::PermissionsExt};

use base64::prelude::*;
use postack_testkit::Postgres;
use postack_tests::{binary, database};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType, GeneralSubtree, IsCa, Issuer,
    KeyIdMethod, KeyPair, NameConstraints, PKCS_ECDSA_P256_SHA256, PublicKeyData, RevokedCertParams, SigningKey,
    date_time_ymd,
};

use crate::{
    libpq::{assert_agree, isolated, postack},
    support::Files,
};

const SEALED: Option<&str> = Some("db postgres postgres TLSv1.3");
const AUTHORITY: IsCa = IsCa::Ca(BasicConstraints::Unconstrained);
const HOST: &str = "db.example.com";
const CURRENT: &str = "491231000000Z";

/// A certificate in PEM, with what it takes to sign others.
struct Holder {
    name: String,
    pem: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Holder {
    fn new(name: &str, by: Option<&Self>, adjust: impl FnOnce(&mut CertificateParams)) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        adjust(&mut params);
        let certificate = by.map_or_else(|| params.self_signed(&key), |by| params.signed_by(&key, &by.issuer));
        Self { name: name.into(), pem: certificate.unwrap().pem(), issuer: Issuer::new(params, key) }
    }

    fn authority(name: &str, by: Option<&Self>) -> Self {
        Self::new(name, by, |params| params.is_ca = AUTHORITY)
    }

    /// rcgen makes only version 3, and so does OpenSSL from 3.2 on.
    fn version_1(name: &str, by: &Self, until: &str) -> Self {
        let holder = Self::new(name, None, |_| ());
        let sequence = |parts: &[&[u8]]| der(0x30, &parts.concat());
        let common_name =
            |name: &str| sequence(&[&der(0x31, &sequence(&[&der(6, &[0x55, 4, 3]), &der(0x0c, name.as_bytes())]))]);
        let ecdsa_with_sha256 = sequence(&[&der(6, &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2])]);
        let body = sequence(&[
            &der(2, &[1]),
            &ecdsa_with_sha256,
            &common_name(&by.name),
            &sequence(&[&der(0x17, b"000101000000Z"), &der(0x17, until.as_bytes())]),
            &common_name(name),
            &holder.issuer.key().subject_public_key_info(),
        ]);
        let signature = der(3, &[vec![0], by.issuer.key().sign(&body).unwrap()].concat());
        let text = BASE64_STANDARD.encode(sequence(&[&body, &ecdsa_with_sha256, &signature]));
        let lines: Vec<_> = text.as_bytes().chunks(64).map(|line| str::from_utf8(line).unwrap()).collect();
        Self {
            pem: format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n")),
            ..holder
        }
    }

    /// A server with this certificate, followed by `chain`. The user `holder` needs a certificate from `root`.
    async fn serve(&self, chain: &str, root: &Self) -> Postgres {
        let builder = Postgres::builder()
            .file("server.crt", format!("{}{chain}", self.pem))
            .file("server.key", self.issuer.key().serialize_pem())
            .file("root.crt", &root.pem)
            .file("pg_hba.conf", "hostssl all holder 127.0.0.1/32 cert\nhost all all 127.0.0.1/32 trust\n");
        let builder = builder.setting("ssl", "on").setting("ssl_ca_file", "root.crt");
        builder.setting("cluster_name", "db").start().await.unwrap()
    }
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let head = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&head, content].concat()
}

fn string(server: &Postgres, more: &str) -> String {
    format!("host={HOST} hostaddr=127.0.0.1 port={} user=postgres dbname=postgres {more}", server.port())
}

#[tokio::test]
async fn a_version_1_certificate_gives_tls_and_is_verified_as_psql_verifies_it() {
    let (root, files) = (Holder::authority("root", None), Files::new());
    let server = Holder::version_1(HOST, &root, CURRENT).serve("", &root).await;
    let ours = format!("sslrootcert={}", files.write("root.crt", &root.pem));
    let namesake = format!("sslrootcert={}", files.write("namesake.crt", &Holder::authority("root", None).pem));
    let client = database::connect(&server.url("postgres")).await.unwrap();
    client.batch_execute("CREATE USER holder").await.unwrap();
    let holder = Holder::version_1("holder", &root, CURRENT);
    let key = files.write("holder.key", &holder.issuer.key().serialize_pem());
    std::fs::set_permissions(&key, Permissions::from_mode(0o600)).unwrap();
    let as_holder = format!("user=holder sslkey={key} sslcert={}", files.write("holder.crt", &holder.pem));
    let rows = [
        ("sslmode=prefer", SEALED),
        ("sslmode=require", SEALED),
        ("sslmode=require ssl_max_protocol_version=TLSv1.2", Some("db postgres postgres TLSv1.2")),
        (&format!("sslmode=prefer {ours}"), SEALED),
        (&format!("sslmode=verify-full {ours}"), SEALED),
        (&format!("sslmode=verify-ca {ours} host=other.example.com"), SEALED),
        (&format!("sslmode=verify-full {ours} host=other.example.com"), None),
        (&format!("sslmode=verify-ca {namesake}"), None),
        (&as_holder, Some("db postgres holder TLSv1.3")),
    ];
    assert_agree(rows.map(|(more, wanted)| (string(&server, more), wanted))).await;
}

#[tokio::test]
async fn a_version_1_certificate_needs_a_current_chain_of_authorities() {
    let (root, files) = (Holder::authority("root", None), Files::new());
    let verified = format!("sslmode=verify-full sslrootcert={}", files.write("root.crt", &root.pem));
    let expired = Holder::new("expired", Some(&root), |params| {
        (params.is_ca, params.not_after) = (AUTHORITY, date_time_ymd(2001, 1, 1));
    });
    for (issuer, until, wanted) in [
        (Holder::authority("between", Some(&root)), CURRENT, SEALED),
        (Holder::authority("between", Some(&root)), "010101000000Z", None),
        (Holder::authority("stranger", None), CURRENT, None),
        (Holder::new("no authority", Some(&root), |_| ()), CURRENT, None),
        (constrained(&root), CURRENT, None),
        (expired, CURRENT, None),
    ] {
        let server = Holder::version_1(HOST, &issuer, until).serve(&issuer.pem, &root).await;
        assert_agree([(string(&server, &verified), wanted)]).await;
    }
}

/// An authority that may not vouch for `HOST`.
fn constrained(root: &Holder) -> Holder {
    Holder::new("constrained", Some(root), |params| {
        let permitted_subtrees = vec![GeneralSubtree::DnsName("example.org".into())];
        params.name_constraints = Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() });
        params.is_ca = AUTHORITY;
    })
}

#[tokio::test]
async fn the_common_name_counts_only_without_an_alternative_name_or_a_constraint() {
    let (root, files) = (Holder::authority("root", None), Files::new());
    let verified = format!("sslmode=verify-full sslrootcert={}", files.write("root.crt", &root.pem));
    let server = Holder::new("*.example.com", Some(&root), |_| ()).serve("", &root).await;
    let deeper = format!("{verified} host=a.{HOST}");
    assert_agree([(string(&server, &verified), SEALED), (string(&server, &deeper), None)]).await;

    let names = CertificateParams::new(["other.example.com".to_owned()]).unwrap().subject_alt_names;
    let server = Holder::new(HOST, Some(&root), |params| params.subject_alt_names = names).serve("", &root).await;
    assert_agree([(string(&server, &verified), None)]).await;

    let issuer = constrained(&root);
    let server = Holder::new(HOST, Some(&issuer), |_| ()).serve(&issuer.pem, &root).await;
    assert_agree([(string(&server, &verified), None)]).await;
}

#[tokio::test]
async fn a_revoked_certificate_is_refused() {
    let (root, files) = (Holder::authority("root", None), Files::new());
    let server = Holder::new(HOST, Some(&root), |params| params.serial_number = Some(7.into())).serve("", &root).await;
    let list = |name: &str, serial: u64| {
        let at = date_time_ymd(2020, 1, 1);
        let revoked = RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: at,
            reason_code: None,
            invalidity_date: None,
        };
        let params = CertificateRevocationListParams {
            this_update: at,
            next_update: date_time_ymd(2999, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![revoked],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        files.write(name, &params.signed_by(&root.issuer).unwrap().pem().unwrap())
    };
    let verified = string(&server, &format!("sslmode=verify-ca sslrootcert={}", files.write("root.crt", &root.pem)));
    let with = |name, serial| format!("{verified} sslcrl={}", list(name, serial));
    assert_agree([(with("other.crl", 8), SEALED), (with("0a1b2c3d.r0", 7), None)]).await;
    let error = postack(&format!("{verified} sslcrldir={}", files.folder())).await.unwrap_err();
    assert!(error.to_string().contains("Revoked"), "{error}");
}

#[tokio::test]
async fn falling_back_to_clear_text_after_a_failed_handshake_is_logged() {
    let (root, files) = (Holder::authority("root", None), Files::new());
    let server = Holder::new(HOST, Some(&root), |_| ()).serve("", &root).await;
    let url =
        string(&server, &format!("sslrootcert={}", files.write("other.crt", &Holder::authority("other", None).pem)));
    let command = binary::command(&["migrate", "--participant", "shop", "--database-url", &url]);
    let ran = binary::run(isolated(command, &files, &[]), b"").await;
    assert!(ran.code == 0 && ran.err.contains("clear text") && ran.err.contains("UnknownIssuer"), "{ran:?}");
}
