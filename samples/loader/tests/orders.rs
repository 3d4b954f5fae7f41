//! The sample, as a user runs it.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::TcpStream,
    process::{Command, Stdio},
};

fn get_each(address: &str, ids: &[i64]) -> io::Result<Vec<String>> {
    let ask = |id| {
        let mut socket = TcpStream::connect(address)?;
        write!(socket, "GET /orders/{id} HTTP/1.0\r\n\r\n").map(|()| socket)
    };
    let sockets: Vec<_> = ids.iter().map(ask).collect::<io::Result<_>>()?;
    sockets.into_iter().map(io::read_to_string).collect()
}

#[test]
fn concurrent_requests_each_get_their_own_order() {
    let folder = tempfile::tempdir().unwrap();
    let mut sample = Command::new(env!("CARGO_BIN_EXE_loader-sample"))
        .arg("127.0.0.1:0")
        .env("TMPDIR", folder.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url = BufReader::new(sample.stdout.take().unwrap()).lines().next();
    let url = url.and_then(Result::ok).unwrap_or_default();
    let ids = Vec::from_iter(0..50);
    let pages = get_each(url.split('/').nth(2).unwrap_or_default(), &ids);
    sample.kill().unwrap();
    sample.wait().unwrap();

    let pages = pages.unwrap();
    assert!(pages[0].contains("404 Not Found"), "{}", pages[0]);
    for (id, page) in pages.iter().enumerate().skip(1) {
        let order = format!(r#"{{"id":{id},"total":{}}}"#, id * 10);
        assert!(page.ends_with(&order), "{page}");
    }
}
