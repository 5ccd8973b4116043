use super::*;

fn hosts(text: &str) -> Parsed<String> {
    let hosts = Host::list(&read(text)?, "/default")?;
    Ok(hosts.iter().map(Host::to_string).collect::<Vec<_>>().join(" "))
}

#[test]
fn hosts_and_ports_pair_up_and_have_defaults() {
    for (text, wanted) in [
        ("postgres://", "/default:5432"),
        ("dbname=shop", "/default:5432"),
        ("postgres://:7/shop", "/default:7"),
        ("postgres://a,b:7,/shop", "a:5432 b:7 /default:5432"),
        ("postgres://[::1]:7,[2001:db8::1]/shop", "[::1]:7 [2001:db8::1]:5432"),
        ("postgres://%2Frun%2Fpg:7", "/run/pg:7"),
        ("postgres://a:1/shop?host=b,c&port=2", "b:2 c:2"),
        ("postgres://a:1/shop?host=", "/default:1"),
        ("host=a host=@b,c port=,7", "@b:5432 c:7"),
        ("hostaddr=192.0.2.1, port=7", "192.0.2.1:7 /default:7"),
    ] {
        assert_eq!(hosts(text).as_deref(), Ok(wanted), "{text}");
    }
}

#[test]
fn the_default_socket_is_localhost_to_the_password_file() {
    for (text, name) in [("", "localhost"), ("host=/default", "localhost"), ("host=/other", "/other")] {
        assert_eq!(Host::list(&read(text).unwrap(), "/default").unwrap()[0].name, name);
    }
}

#[test]
fn both_forms_give_the_value_that_was_meant() {
    for (text, keyword, wanted) in [
        (r"password = 'a \'b\\' user=u", "password", &br"a 'b\"[..]),
        (r"user='u'password=a\ b", "password", b"a b"),
        ("password=a\u{a0}b", "password", "a\u{a0}b".as_bytes()),
        ("postgres://u:a%40%ff+:?#@h", "password", b"a@\xff+:?#"),
        ("postgres://u:100%@h", "password", b"100%"),
        ("postgres://u:a/b@h", "password", b"a/b"),
        ("postgres://u:12/b@h/d", "password", b"12/b"),
        ("postgres://h:12/a@b", "dbname", b"a@b"),
        ("postgres://h:12/d?user=a@b&sslcert=/c", "user", b"a@b"),
        ("postgres://h?options=-c%20a=b&", "options", b"-c a=b"),
        ("postgres://h?sslmode=disable&ssl=true", "sslmode", b"require"),
        ("requiressl=1", "sslmode", b"require"),
        ("keepalives_retries=3", "keepalives_count", b"3"),
    ] {
        assert_eq!(read(text).unwrap().bytes(keyword), Some(wanted), "{text}");
    }
}

#[test]
fn an_error_names_the_mistake_and_no_part_of_the_password() {
    for (text, cause) in [
        ("postgres://u:hunter2@h:x/d", "port must be"),
        ("postgres://u:hunter2", "port must be"),
        ("postgres://u:a@hunter2@h/d", "%40"),
        ("postgres://u:hunter2@h/d?schema=public", "\"schema\""),
        ("postgres://h/d?password=a&hunter2=b", "unknown parameter"),
        ("postgres://h/d?password=a&hunter2", "has no ="),
        ("postgres://u:hunter2%00@h", "NUL"),
        ("postgres://u:hunter2@[::1/d", "IPv6"),
        ("mysql://u:hunter2@h/d?a=b", "postgres://"),
        ("password=a hunter2=b", "unknown parameter"),
        ("password=a hunter2", "key=value"),
        ("password='hunter2", "closing quote"),
        ("host=a,b port=1,2,3", "3 ports for 2 hosts"),
        ("host=a,b hostaddr=::1", "hostaddr has 1"),
    ] {
        let error = hosts(text).unwrap_err();
        assert!(error.contains(cause) && !error.contains("hunter2"), "{text}: {error}");
    }
}

#[test]
fn the_first_matching_line_of_a_password_file_holds() {
    let file = b"#h:1:d:u:comment\nh:1:d\nh:1:d:u:a\\:b\\\\:more\r\n\\*:*:*:*:star\n::1:*:*:*:six\n\
                 \\:\\:2:*:*:*:escaped\nh:*:*:none:\n*:*:*:*:any\\";
    for (wanted, password) in [
        (["h", "1", "d", "u"], Some(r"a:b\")),
        (["*", "1", "d", "u"], Some("star")),
        (["::1", "1", "d", "u"], Some("six")),
        (["::2", "1", "d", "u"], Some("escaped")),
        (["h", "1", "d", "none"], None),
        (["#h", "1", "d", "u"], Some(r"any\")),
        (["h", "11", "d", "u"], Some(r"any\")),
    ] {
        assert_eq!(passfile::password(file, wanted).as_deref(), password.map(str::as_bytes), "{wanted:?}");
    }
}

#[test]
fn a_service_is_its_own_section_and_no_other() {
    let file = "[shopping]\nnonsense\n[shop]\r\n # note\n host=a b \nhost=c\n\n[bank]\nport=7\nhunter2=x";
    let shop = service::section(file, "shop").unwrap().unwrap();
    assert_eq!((shop.text("host"), shop.text("port")), (Some("a b"), None));
    assert!(service::section(file, "sho").unwrap().is_none());
    let error = service::section(file, "bank").err().unwrap();
    assert!(error.starts_with("line 10") && !error.contains("hunter2"), "{error}");
}
