//! Joining the shards' partial aggregates.

use shardis::{
    Answer, Availability, ErrorKind, Fault, ShardId,
    aggregate::{Combiner, Count, GroupBy, Max, Mean, Min, Sum},
    testing::Step,
};

use crate::rig::Rig;

async fn read<T: Send>(rig: &Rig, select: fn(&[u32]) -> T) -> Answer<Vec<(ShardId, T)>> {
    let query = rig.all().availability(Availability::best_effort());
    query.read(|db| db.query(select)).await.unwrap()
}

fn sum(rows: &[u32]) -> Option<u32> {
    rows.iter().copied().reduce(|a, b| a + b)
}

#[tokio::test(start_paused = true)]
async fn shards_weigh_by_their_rows_and_an_empty_one_changes_nothing() {
    let stats = |rows: &[u32]| {
        let (least, most) = (rows.iter().copied().min(), rows.iter().copied().max());
        (rows.len(), sum(rows), least, most, (sum(rows), rows.len()))
    };
    for (shards, expected) in [
        (
            [&[10][..], &[], &[1, 1, 1]],
            (4, Some(13), Some(1), Some(10), Some(3.25)),
        ),
        ([&[], &[], &[]], (0, None, None, None, None)),
    ] {
        let answer = read(&Rig::holding(&shards), stats).await;
        assert_eq!(
            answer
                .combine((Count, Sum, Min, Max, Mean))
                .unwrap()
                .value(),
            &expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn groups_are_joined_and_a_shard_that_failed_halfway_adds_nothing() {
    let rig = Rig::holding(&[&[1, 2], &[3], &[5, 6]]);
    rig.nodes[2].always(Step::fail(Fault::Node).after_rows(1));
    let by_parity = read(&rig, |rows| {
        rows.iter().map(|row| (row % 2, *row)).collect::<Vec<_>>()
    });
    let (groups, coverage) = by_parity.await.combine(GroupBy(Sum)).unwrap().into_parts();
    assert_eq!((groups, coverage.answered()), ([(0, 2), (1, 4)].into(), 2));
    assert_eq!(
        read(&rig, <[u32]>::len)
            .await
            .fold(0, |all, n| all + n)
            .value(),
        &3
    );
}

#[tokio::test(start_paused = true)]
async fn an_overflow_is_an_error() {
    let rig = Rig::holding(&[&[u32::MAX], &[1]]);
    let error = read(&rig, sum).await.combine(Sum).unwrap_err();
    assert_eq!(
        (error.kind(), error.coverage().unwrap().answered()),
        (ErrorKind::Overflow, 2)
    );
    assert_eq!(Count.combine(vec![u64::MAX, 1]), None);
    assert_eq!(
        GroupBy(Mean).combine(vec![vec![("x", (i64::MIN, 1))]; 2]),
        None
    );
}

#[test]
fn nan_is_above_every_number() {
    let parts = vec![Some(f64::NAN), Some(2.0), None, Some(1.0)];
    assert_eq!(Min.combine(parts.clone()), Some(Some(1.0)));
    assert!(Max.combine(parts).unwrap().unwrap().is_nan());
}
