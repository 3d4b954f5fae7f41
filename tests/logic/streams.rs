//! Streams, in the order of arrival and merged.

use futures::{FutureExt, StreamExt};
use shardis::{
    Availability, Cluster, Error, ErrorKind, FanOut, Fault, HealthStatus, RowStream,
    testing::{Fake, Step},
};
use tokio::time::sleep;

use crate::rig::{Node, Rig, gaps, ms, timed};

fn lenient(rig: &Rig) -> FanOut<'_, Node> {
    rig.all().availability(Availability::best_effort())
}

fn sorted(query: FanOut<'_, Node>) -> RowStream<'static, u32> {
    query.stream_sorted_by(u32::cmp, |db| db.fetch())
}

/// The rows, and the error that ended them.
async fn drain<T>(stream: &mut RowStream<'_, T>) -> (Vec<T>, Option<Error>) {
    let mut rows = Vec::new();
    loop {
        match stream.next().await {
            Some(Ok(row)) => rows.push(row),
            end => {
                assert!(stream.next().await.is_none());
                return (rows, end.and_then(Result::err));
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn shards_take_turns_and_coverage_is_final_at_the_end() {
    let rig = Rig::holding(&[&[1, 2, 3, 4], &[10, 20], &[]]);
    let mut stream = rig.all().stream(|db| db.fetch());
    assert_eq!(
        gaps(&stream.coverage()),
        ["a:pending", "b:pending", "c:pending"]
    );
    assert_eq!(drain(&mut stream).await.0, [1, 10, 2, 20, 3, 4]);
    assert_eq!(
        (stream.coverage().answered(), stream.coverage().total()),
        (3, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_shard_is_read_no_faster_than_the_stream_and_dropping_frees_it() {
    let rig = Rig::holding(&[&[7; 1000]]);
    let pulled = std::sync::atomic::AtomicUsize::new(0);
    let count = |_: &_| _ = pulled.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    let mut stream = rig.all().stream(|db| db.fetch().inspect(count));
    assert_eq!(stream.by_ref().take(3).count().await, 3);
    sleep(ms(1000)).await;
    assert_eq!(rig.nodes[0].in_flight(), 1);
    drop(stream);
    assert_eq!((pulled.into_inner(), rig.nodes[0].in_flight()), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_dies_midway_is_cut_off_and_never_restarted() {
    let replica = Fake::new([1, 3, 5]);
    let nodes = vec![Fake::new([1, 3, 5]), Fake::new([2, 4, 6])];
    let rig = Rig::of(nodes, |builder| builder.replica("a", replica.clone()));
    rig.nodes[0].script([Step::fail(Fault::Node).after_rows(2); 2]);

    let answer = sorted(lenient(&rig)).into_answer().await.unwrap();
    assert_eq!(answer.value(), &[1, 2, 3, 4, 6]);
    let gap = answer.coverage().missing()[0].to_string();
    assert_eq!(gap, "a cut off after 2 rows (connection reset)");
    assert_eq!(rig.report("a").consecutive_failures(), 1);

    let mut strict = sorted(rig.all());
    let (rows, error) = drain(&mut strict).await;
    assert!(matches!(
        error.unwrap().kind(),
        ErrorKind::InsufficientShards { .. }
    ));
    assert_eq!(gaps(&strict.coverage()), ["a:cut_off", "b:cancelled"]);
    assert_eq!((rows, replica.calls()), (vec![1, 2, 3], 0));

    rig.nodes[0].script([Step::fail(Fault::Node)]);
    let rescued = sorted(rig.all()).into_answer().await.unwrap();
    assert_eq!(
        rescued.value(),
        &[1, 2, 3, 4, 5, 6],
        "before its first row it can move"
    );
}

#[tokio::test(start_paused = true)]
async fn a_callers_error_midway_ends_even_a_best_effort_stream() {
    let rig = Rig::holding(&[&[1, 3], &[2, 4]]);
    rig.nodes[0].always(Step::fail(Fault::Query).after_rows(1));
    let error = sorted(lenient(&rig)).into_answer().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.shard().unwrap().as_str()),
        (ErrorKind::Query, "a")
    );
}

#[tokio::test(start_paused = true)]
async fn in_a_merge_only_the_shard_that_stalls_is_blamed() {
    for (rows_first, rows, gap) in [
        (0, &[2, 4, 6][..], "a:timed_out"),
        (1, &[1, 2, 4, 6], "a:cut_off"),
    ] {
        let rig = Rig::holding(&[&[1, 3, 5], &[2, 4, 6]]);
        rig.nodes[0].script([Step::hang().after_rows(rows_first)]);
        rig.nodes[1].script([Step::answer().after(ms(150)).after_rows(2)]);
        let (answer, took) = timed(sorted(lenient(&rig)).into_answer()).await;
        let answer = answer.unwrap();
        assert_eq!((&answer.value()[..], took), (rows, ms(200)));
        assert_eq!(gaps(answer.coverage()), [gap]);
    }
}

#[tokio::test(start_paused = true)]
async fn timeouts_of_streams_feed_health() {
    for rows_first in [0, 1] {
        let rig = Rig::holding(&[&[1, 2]]);
        rig.nodes[0].script([Step::hang().after_rows(rows_first); 5]);
        for _ in 0..5 {
            sorted(rig.all()).into_answer().await.unwrap_err();
        }
        assert_eq!(rig.status("a"), HealthStatus::Degraded);
    }
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_pauses_past_the_timeout_blames_no_shard() {
    let rig = Rig::holding(&[&[1, 2], &[3, 4]]);
    // Each row takes three steps, so a shard cannot finish one while the consumer is away.
    let slowly = |row| async move {
        for _ in 0..3 {
            sleep(ms(60)).await;
        }
        row
    };
    let mut stream = rig.all().stream(|db| db.fetch().then(slowly));
    let mut rows = Vec::new();
    while rows.len() < 4 {
        // It gives up on one `next`, too, before it leaves.
        rows.extend(stream.next().now_or_never().flatten().map(Result::unwrap));
        sleep(ms(1000)).await;
    }
    assert!(stream.next().await.is_none());
    assert!(stream.coverage().is_complete(), "{}", stream.coverage());
}

#[tokio::test(start_paused = true)]
async fn rows_out_of_order_are_an_error_that_hints_at_collation() {
    let cluster = Cluster::builder("names")
        .shard("eu", Fake::new(["A", "b", "C"]))
        .build()
        .unwrap();
    let stream = cluster
        .all()
        .stream_sorted_by(|a: &&str, b| a.cmp(b), |db| db.fetch());
    let error = stream.into_answer().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.shard().unwrap().as_str()),
        (ErrorKind::OutOfOrder, "eu")
    );
    let message = error.to_string();
    assert!(
        message.contains("row 3 of shard eu") && message.contains("collation"),
        "{message}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_merge_with_any_offset_and_limit_is_a_slice_of_the_sorted_whole() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut ids: Vec<char> = ('a'..).take(rng.usize(1..9)).collect();
        rng.shuffle(&mut ids);
        let (mut builder, mut whole) = (Cluster::builder("orders"), Vec::new());
        for id in ids {
            let mut rows: Vec<_> = (0..rng.usize(..20)).map(|_| (rng.u8(..15), id)).collect();
            rows.sort();
            whole.extend(rows.clone());
            let node = Fake::new(rows);
            node.always(
                Step::answer()
                    .after(ms(rng.u64(..50)))
                    .after_rows(rng.usize(..5)),
            );
            builder = builder.shard(id.to_string(), node);
        }
        whole.sort();
        let (offset, limit) = (rng.usize(..30), rng.usize(..60));
        let cluster = builder.max_concurrency(rng.usize(1..9)).build().unwrap();
        let query = cluster.all().offset(offset).limit(limit);
        let stream = query.stream_sorted_by(|a: &(u8, char), b| a.0.cmp(&b.0), |db| db.fetch());
        let (rows, coverage) = stream.into_answer().await.unwrap().into_parts();
        let slice: Vec<_> = whole.into_iter().skip(offset).take(limit).collect();
        assert_eq!((rows, coverage.is_complete()), (slice, true), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_offset_needs_no_limit_and_means_nothing_to_read() {
    let rig = Rig::holding(&[&[1; 25], &[2; 25]]);
    assert_eq!(sorted(rig.all().offset(10)).count().await, 40);
    let rows = rig
        .all()
        .offset(24)
        .limit(2)
        .rows(|db| db.fetch_all())
        .await;
    assert_eq!(rows.unwrap().value(), &[1, 2]);
    let error = rig
        .all()
        .limit(1)
        .read(|db| db.fetch_all())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidRequest);
}

#[tokio::test(start_paused = true)]
async fn a_reached_limit_frees_the_shards_with_its_last_row() {
    let rig = Rig::holding(&[&[1, 3], &[2, 4]]);
    rig.nodes[1].script([Step::hang().after_rows(1)]);
    let mut top = sorted(rig.all().limit(2));
    assert_eq!(timed(top.by_ref().take(2).count()).await, (2, ms(0)));
    assert!(top.coverage().is_complete());
    assert!(rig.nodes.iter().all(|node| node.in_flight() == 0));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_cannot_start_gives_its_error_and_sends_nothing() {
    let rig = Rig::new(2).await;
    rig.eject(0).await;
    let (_, short) = drain(&mut sorted(rig.all())).await;
    assert!(matches!(
        short.unwrap().kind(),
        ErrorKind::InsufficientShards { .. }
    ));
    let (_, unknown) = drain(&mut sorted(rig.shards(["z"]))).await;
    assert_eq!(
        (unknown.unwrap().kind(), rig.nodes[1].calls()),
        (ErrorKind::InvalidRequest, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_ends_a_waiting_stream_with_an_error() {
    let rig = Rig::holding(&[&[1], &[2]]);
    rig.nodes[1].hang();
    let stream = lenient(&rig).stream(|db| db.fetch()).into_answer();
    let (result, ()) = futures::join!(stream, rig.shutdown(ms(10)));
    assert_eq!(result.unwrap_err().kind(), ErrorKind::ShuttingDown);
}

#[tokio::test(start_paused = true)]
async fn the_caps_hold_for_buffered_answers_and_streams() {
    let rig = Rig::new(6).await;
    rig.nodes.iter().for_each(|node| node.delay(ms(10)));
    let query = || rig.all().max_concurrency(2);
    let (rows, took) = timed(query().max_rows(6).rows(|db| db.fetch_all())).await;
    assert_eq!((rows.unwrap().value().len(), took), (6, ms(30)));
    assert_eq!(
        timed(query().stream(|db| db.fetch()).count()).await,
        (6, ms(30))
    );

    let buffered = query().max_rows(5).rows(|db| db.fetch_all()).await;
    for result in [buffered, sorted(query().max_rows(5)).into_answer().await] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooManyRows);
        assert!(error.to_string().contains("more than 5 rows"), "{error}");
    }
    let none = rig.all().max_concurrency(0).rows(|db| db.fetch_all()).await;
    assert_eq!(none.unwrap_err().kind(), ErrorKind::InvalidRequest);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_a_limit_made_needless_is_not_said_to_have_answered() {
    let rig = Rig::new(2).await;
    let first = rig
        .all()
        .max_concurrency(1)
        .limit(1)
        .stream(|db| db.fetch());
    let (_, coverage) = first.into_answer().await.unwrap().into_parts();
    assert!(coverage.is_complete());
    assert_eq!(coverage.replies()[1].to_string(), "b was not needed");
}
