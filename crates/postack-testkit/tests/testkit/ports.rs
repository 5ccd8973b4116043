use std::collections::HashSet;
use std::net::{TcpListener, UdpSocket};

use postack_testkit::free_port;

#[test]
fn ports_are_distinct_usable_reserved_and_not_ephemeral() {
    let ports: HashSet<_> = (0..50).map(|_| free_port().unwrap()).collect();
    assert_eq!(ports.len(), 50);
    let ephemeral = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for port in ports {
        assert!(port < ephemeral);
        TcpListener::bind(("127.0.0.1", port)).unwrap();
        assert!(UdpSocket::bind(("127.0.0.1", port)).is_err(), "another process could reserve {port}");
    }
}
