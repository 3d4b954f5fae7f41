//! Many keys, and an input per shard.

use shardis::{Availability, ErrorKind, Key, testing::Lease};

use crate::rig::Rig;

fn find(
    db: Lease<u32>,
    ids: Vec<u32>,
) -> impl Future<Output = Result<Vec<u32>, shardis::testing::FakeError>> {
    db.query(move |rows| ids.into_iter().filter(|id| rows.contains(id)).collect())
}

#[tokio::test(start_paused = true)]
async fn keys_make_one_call_per_owner_and_keep_missing_apart_from_not_found() {
    let rig = Rig::holding(&[&[0, 3], &[1, 4], &[2]]);
    rig.nodes[1].refuse();
    let ids = [3, 1, 0, 6, 7];
    let query = rig.keys(ids).availability(Availability::best_effort());
    let (rows, coverage) = query.rows(find).await.unwrap().into_parts();
    assert_eq!((rows, rig.calls()), (vec![3, 0], vec![1, 1, 0]));
    assert_eq!((coverage.total(), coverage.unserved(ids)), (2, vec![1, 7]));
    let json = serde_json::to_value(&coverage).unwrap();
    assert_eq!(json["missing"][0]["keys"], serde_json::json!([1, 7]));

    let error = rig.keys([1, 4]).rows(find).await.unwrap_err();
    assert!(
        error
            .coverage()
            .unwrap()
            .missing_keys()
            .eq(&[Key::Int(1), Key::Int(4)])
    );
}

#[tokio::test(start_paused = true)]
async fn no_keys_ask_no_shard_and_bad_input_sends_nothing() {
    let rig = Rig::new(2).await;
    let (rows, coverage) = rig.keys([]).rows(find).await.unwrap().into_parts();
    assert!(rows.is_empty() && coverage.is_complete());
    let unplaced = rig
        .keys([Key::Int(1), Key::Text("x".into())])
        .read(|db, _| db.fetch_all());
    assert_eq!(
        unplaced.await.unwrap_err().kind(),
        ErrorKind::InvalidRequest
    );
    for shards in [["a", "a"], ["a", "z"]] {
        let write = rig
            .scatter(shards.map(|id| (id, [7])))
            .write(|db, rows| db.insert(rows));
        assert_eq!(write.await.unwrap_err().kind(), ErrorKind::InvalidRequest);
    }
    assert_eq!(rig.calls(), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_bulk_write_gives_each_shard_its_own_rows() {
    let rig = Rig::holding(&[&[], &[]]);
    rig.keys([1, 2, 3, 3])
        .write(|db, rows| db.insert(rows))
        .await
        .unwrap();
    rig.scatter([("a", [9])])
        .write(|db, rows| db.insert(rows))
        .await
        .unwrap();
    assert_eq!(
        [rig.nodes[0].rows(), rig.nodes[1].rows()],
        [vec![2, 9], vec![1, 3, 3]]
    );
}

#[tokio::test(start_paused = true)]
async fn keys_that_may_have_been_written_are_not_offered_for_sending_again() {
    let rig = Rig::holding(&[&[], &[]]);
    rig.nodes[0].refuse();
    rig.nodes[1].hang();
    let error = rig
        .keys([0, 1])
        .write(|db, rows| db.insert(rows))
        .await
        .unwrap_err();
    let coverage = error.coverage().unwrap();
    assert_eq!(
        (coverage.missing_keys().count(), coverage.unserved([0, 1])),
        (2, vec![0])
    );
}
