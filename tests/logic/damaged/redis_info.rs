//! The text of Redis's `INFO`, from a mock server.

use shardis::{HealthProbe, redis::Redis};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::property::{KIB, Property, runtime};

const PRIMARY: &str = "# Memory\r\nused_memory:995\r\nmaxmemory:1000\r\n\
    maxmemory_policy:volatile-lru\r\nmem_not_counted_for_evict:0\r\n\r\n\
    # Persistence\r\nloading:0\r\nrdb_last_bgsave_status:err\r\n\r\n\
    # Replication\r\nrole:master\r\n\r\n# Keyspace\r\ndb0:keys=10,expires=0,avg_ttl=0\r\n";
const REPLICA: &str = "role:slave\r\nmaster_link_status:up\r\nmaster_last_io_seconds_ago:1\r\n\
    slave_read_repl_offset:4200\r\nslave_repl_offset:4200\r\n";
const CUT_OFF: &str =
    "role:slave\r\nmaster_link_status:down\r\nmaster_link_down_since_seconds:-1\r\n";

/// Serves one client: `INFO` gets the text, well framed, and any other command gets `OK`.
async fn serve(listener: &TcpListener, info: &[u8]) {
    let (mut socket, _) = listener.accept().await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (from, mut to) = socket.split();
    let mut lines = BufReader::new(from).lines();
    let bulk = [format!("${}\r\n", info.len()).as_bytes(), info, b"\r\n"].concat();
    while let Some(line) = lines.next_line().await.unwrap() {
        // A command is a count, and then each word after its length. Only the first word matters.
        if line.starts_with('*') {
            lines.next_line().await.unwrap();
            let is_info = lines.next_line().await.unwrap().unwrap() == "INFO";
            let reply = if is_info { &bulk[..] } else { b"+OK\r\n" };
            to.write_all(reply).await.unwrap();
        }
    }
}

/// No text is an error, so one counts as refused when it no longer gives the node a role.
#[test]
fn a_probe_makes_what_it_can_of_any_text() {
    let property = Property {
        cases: 1000,
        base: 64 * KIB,
        per_byte: 16,
    };
    // On real time, since a paused clock would jump to the connect timeout.
    let runtime = runtime(false);
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    property.check(&[PRIMARY, REPLICA, CUT_OFF], |info| {
        // A new node, so that no case depends on the offsets of the one before.
        let node = Redis::new(&url).unwrap();
        let outcome = runtime.block_on(async {
            tokio::select! {
                outcome = node.probe() => outcome,
                () = serve(&listener, info) => panic!("the probe hung up"),
            }
        });
        assert!(outcome.description().len() < KIB, "{outcome:?}");
        outcome.role().is_some()
    });
}
