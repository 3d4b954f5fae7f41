//! The proxy's faults, in front of a server that echoes.
#![cfg(test)]

use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use shardis_harness::{Proxy, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

async fn echo_proxy() -> Proxy {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (mut from, mut to) = socket.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await });
        }
    });
    Proxy::start(port).await
}

async fn connect(proxy: &Proxy) -> TcpStream {
    TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.port()))
        .await
        .unwrap()
}

/// As much of the echo as arrives before the connection ends.
async fn ask(client: &mut TcpStream, request: &str) -> String {
    let mut reply = Vec::new();
    if client.write_all(request.as_bytes()).await.is_ok() {
        let _ = client
            .take(request.len() as u64)
            .read_to_end(&mut reply)
            .await;
    }
    String::from_utf8(reply).unwrap()
}

#[tokio::test]
async fn connections_and_round_trips_are_counted() {
    let proxy = echo_proxy().await;
    let (mut first, mut second) = (connect(&proxy).await, connect(&proxy).await);
    assert_eq!(ask(&mut first, "one").await, "one");
    assert_eq!(ask(&mut first, "two").await, "two");
    assert_eq!(ask(&mut second, "three").await, "three");
    drop(first);
    eventually("one connection is left", async || {
        proxy.open_connections() == 1
    })
    .await;
    assert_eq!((proxy.connections(), proxy.round_trips()), (2, 3));
}

#[tokio::test]
async fn a_cut_ends_old_connections_and_admits_new_ones() {
    let proxy = echo_proxy().await;
    let mut client = connect(&proxy).await;
    assert_eq!(ask(&mut client, "before").await, "before");
    proxy.cut().await;
    assert_eq!(proxy.open_connections(), 0);
    assert_eq!(ask(&mut client, "after").await, "");
    assert_eq!(ask(&mut connect(&proxy).await, "anew").await, "anew");
}

#[tokio::test]
async fn a_refusal_lasts_until_mended() {
    let proxy = echo_proxy().await;
    assert_eq!(ask(&mut connect(&proxy).await, "before").await, "before");
    proxy.refuse().await;
    let error = TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.port()))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    proxy.mend().await;
    assert_eq!(ask(&mut connect(&proxy).await, "after").await, "after");
}

#[tokio::test]
async fn a_black_hole_holds_bytes_until_mended() {
    let proxy = echo_proxy().await;
    let mut client = connect(&proxy).await;
    assert_eq!(ask(&mut client, "before").await, "before");
    proxy.black_hole();
    let mut reply = std::pin::pin!(ask(&mut client, "held"));
    assert!(
        timeout(Duration::from_millis(100), &mut reply)
            .await
            .is_err()
    );
    proxy.mend().await;
    assert_eq!(reply.await, "held");
}

#[tokio::test]
async fn one_reply_is_cut_after_the_given_bytes() {
    let proxy = echo_proxy().await;
    for (bytes, expected) in [(0, ""), (3, "abc")] {
        proxy.cut_next_reply_after(bytes);
        assert_eq!(ask(&mut connect(&proxy).await, "abcdef").await, expected);
    }
    assert_eq!(proxy.round_trips(), 2, "both requests reached the server");
    assert_eq!(ask(&mut connect(&proxy).await, "abcdef").await, "abcdef");
}

#[tokio::test]
async fn a_marked_cut_spares_other_requests() {
    let proxy = echo_proxy().await;
    let mut client = connect(&proxy).await;
    proxy.cut_reply_to("order", 2);
    assert_eq!(ask(&mut client, "ping").await, "ping");
    assert_eq!(ask(&mut client, "an order").await, "an");
}

#[tokio::test]
async fn replies_can_be_delayed() {
    let proxy = echo_proxy().await;
    proxy.delay_replies(Duration::from_millis(80));
    let start = Instant::now();
    assert_eq!(ask(&mut connect(&proxy).await, "slow").await, "slow");
    assert!(start.elapsed() >= Duration::from_millis(80));
}
