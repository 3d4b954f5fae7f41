//! A stand-in for a network: a proxy that holds each request back for a fixed time.
//!
//! It runs on threads of its own, since Tokio's timers are no finer than a millisecond.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// A port that leads to `server`'s, `delay` later. It lasts as long as the process.
pub(crate) fn port_to(server: u16, delay: Duration) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
    let port = listener.local_addr().expect("an address").port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A client whose server has gone finds its connection closed.
            let _ = connect(client, server, delay);
        }
    });
    port
}

fn connect(mut client: TcpStream, server: u16, delay: Duration) -> io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, server))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut replies, mut back) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || {
        let mut buffer = [0; 65_536];
        while let Ok(length @ 1..) = replies.read(&mut buffer) {
            back.write_all(&buffer[..length])?;
        }
        back.shutdown(Shutdown::Both)
    });
    // Read apart from the waiting, so that pipelined requests are each held for the same time.
    let (read, held) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 65_536];
        while let Ok(length @ 1..) = client.read(&mut buffer) {
            let _ = read.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in held {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            server.write_all(&bytes)?;
        }
        server.shutdown(Shutdown::Both)
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_comes_whole_and_no_sooner_than_the_delay() {
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let delay = Duration::from_millis(20);
        let port = port_to(server.local_addr().unwrap().port(), delay);
        let began = Instant::now();
        let mut client = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        client.write_all(b"hello").unwrap();
        drop(client);
        assert_eq!(
            io::read_to_string(server.accept().unwrap().0).unwrap(),
            "hello"
        );
        assert!(began.elapsed() >= delay);
    }
}
