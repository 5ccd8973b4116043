//! Forming a JetStream cluster.

use std::io::{Error, ErrorKind, Result};

use super::{Nats, NatsBuilder};
use crate::port::Port;
use crate::server::START_LIMIT;
use crate::wait::until;

pub(super) async fn start(size: usize, each: NatsBuilder) -> Result<Vec<Nats>> {
    if size < 2 {
        let text = format!("a NATS cluster needs at least 2 servers, not {size}: use Nats::start for one");
        return Err(Error::new(ErrorKind::InvalidInput, text));
    }
    let ports = (0..size).map(|_| Port::reserve()).collect::<Result<Vec<_>>>()?;
    let routes: Vec<_> = ports.iter().map(|port| format!("\"nats://127.0.0.1:{}\"", port.number())).collect();
    let routes = routes.join(", ");

    let mut nodes = Vec::with_capacity(size);
    for (index, port) in ports.into_iter().enumerate() {
        let config =
            format!("cluster {{ name: testkit, listen: \"127.0.0.1:{}\", routes: [{routes}] }}", port.number());
        nodes.push(each.clone().config(config).start_node(index, Some(port)).await?);
    }
    for node in &nodes {
        if !until(START_LIMIT, || knows_leader(&node.log())).await {
            let (name, tail) = (node.name(), node.server.log_tail());
            let text = format!("NATS server {name} found no meta leader in {START_LIMIT:?}; its log ends:\n{tail}");
            return Err(Error::new(ErrorKind::TimedOut, text));
        }
    }
    Ok(nodes)
}

fn knows_leader(log: &str) -> bool {
    log.contains("Self is new JetStream cluster metadata leader") || log.contains("cluster new metadata leader")
}
