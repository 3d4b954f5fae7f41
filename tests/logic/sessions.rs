//! Session tokens, and sessions on a store that tells no positions.

use shardis::{Cluster, ErrorKind, ReadPreference, Session};

use crate::rig::{Node, Rig};

async fn server_of(session: &Session<Node>) -> u32 {
    let read = session.all().read_preference(ReadPreference::PreferReplica);
    let answer = read.rows(|db| db.fetch_all()).await.unwrap();
    answer.coverage().replies()[0].node().number()
}

#[tokio::test(start_paused = true)]
async fn after_a_write_its_reads_go_to_the_primary_and_a_damaged_token_is_refused() {
    let rig = Rig::replicated(2, |it| it).await;
    let session = rig.cluster.session();
    assert_eq!(server_of(&session).await, 1);
    session
        .clone()
        .keys([1])
        .write(|db, _| db.insert([7]))
        .await
        .unwrap();
    let token = session.token();
    assert_eq!(server_of(&rig.cluster.resume(&token).unwrap()).await, 0);

    let changed = (0..token.len()).map(|at| {
        let other = if &token[at..=at] == "A" { "Q" } else { "A" };
        format!("{}{other}{}", &token[..at], &token[at + 1..])
    });
    let cut = (0..token.len()).map(|at| token[..at].to_owned());
    for damaged in changed.chain(cut).chain(["é".into(), "A".repeat(1 << 20)]) {
        assert_eq!(
            rig.cluster.resume(&damaged).unwrap_err().kind(),
            ErrorKind::InvalidRequest
        );
    }
    let other = Cluster::builder("other")
        .shard("a", Node::new([]))
        .build()
        .unwrap();
    assert_eq!(
        other.resume(&token).unwrap_err().kind(),
        ErrorKind::InvalidRequest
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_fits_a_cookie_however_many_shards_were_written_to() {
    let ids = (0..1000).map(|number| format!("shard-{number:04}"));
    let add = |builder: crate::rig::Builder, id: String| {
        builder
            .shard(&*id, Node::new([1]))
            .replica(&*id, Node::new([]))
    };
    let cluster = ids.fold(Cluster::builder("orders"), add).build().unwrap();
    let session = cluster.session();
    session.all().write(|db| db.insert([])).await.unwrap();
    assert!(session.token().len() < 3700);
    let resumed = cluster.resume(&session.token()).unwrap();
    let read = resumed.all().read_preference(ReadPreference::PreferReplica);
    assert_eq!(
        read.rows(|db| db.fetch_all()).await.unwrap().value().len(),
        1000
    );
}

#[tokio::test(start_paused = true)]
async fn tokens_of_the_first_version_still_open() {
    let cluster = Cluster::builder("orders")
        .shard("a", Node::new([]))
        .build()
        .unwrap();
    for token in include_str!("golden/session-v1.txt").lines() {
        assert_eq!(cluster.resume(token).unwrap().token(), token);
    }
}
