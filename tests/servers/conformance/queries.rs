//! Streams, pages, many keys and loads.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use shardis::{Availability, Cluster, GapReason, PageRequest, RowStream};

use super::{POOL, Store, calls::until_stalled, label_shards, use_whole_pool};
use crate::support::*;

/// Shards `a` and `b`, each with its id as its note.
async fn labelled<S: Store>() -> ([S; 2], Cluster<S::Backend>) {
    let stores: [S; 2] = tokio::join!(S::start(), S::start()).into();
    let cluster = probed(stores.iter().map(S::node)).await;
    label_shards::<S>(&cluster).await;
    (stores, cluster)
}

async fn read_up_to_a_row_of(rows: &mut RowStream<'_, String>, shard: &str) {
    while rows.try_next().await.unwrap().unwrap() != shard {}
}

pub(crate) async fn a_shard_killed_midway_is_cut_off_after_the_rows_it_gave<S: Store>() {
    let (stores, cluster) = labelled::<S>().await;
    let query = cluster.all().availability(Availability::best_effort());
    let mut rows = query.stream(S::endless);
    read_up_to_a_row_of(&mut rows, "b").await;
    stores[1].server().kill();

    let mut given = 1;
    let reason = loop {
        match rows.coverage().gap("b").unwrap().reason() {
            GapReason::Pending => {}
            reason => break reason.clone(),
        }
        given += u64::from(rows.try_next().await.unwrap().unwrap() == "b");
    };
    let cut_off = matches!(reason, GapReason::CutOff { rows, .. } if rows == given);
    assert!(cut_off, "after {given} rows: {reason}");
    assert_eq!(rows.try_next().await.unwrap().unwrap(), "a");
    assert!(report(&cluster, "b").last_error().is_some());
}

pub(crate) async fn a_shard_killed_midway_ends_a_strict_stream_with_an_error<S: Store>() {
    let (stores, cluster) = labelled::<S>().await;
    let mut rows = cluster.all().stream(S::endless);
    read_up_to_a_row_of(&mut rows, "b").await;
    stores[1].server().kill();

    let error = loop {
        if let Err(error) = rows.next().await.expect("an error before the end") {
            break error;
        }
    };
    assert_kind!(error, InsufficientShards);
    let reason = error.coverage().unwrap().gap("b").unwrap().reason();
    assert!(matches!(reason, GapReason::CutOff { .. }), "{error}");
    assert!(rows.next().await.is_none());
    assert_never_blamed(&cluster, "a");
}

pub(crate) async fn a_dropped_stream_stops_on_the_server_and_frees_its_lease<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    label_shards::<S>(&cluster).await;

    let mut stalled = cluster.all().stream(|db| stream::once(S::stall(db)));
    tokio::select! {
        row = stalled.next() => panic!("the stream gave {row:?}"),
        () = until_stalled(&store, 1) => {}
    }
    drop(stalled);
    until_stalled(&store, 0).await;

    for _ in 0..=POOL {
        read_up_to_a_row_of(&mut cluster.all().stream(S::endless), "a").await;
    }
    use_whole_pool::<S>(&cluster).await;
    assert_never_blamed(&cluster, "a");
}

pub(crate) async fn notes_written_by_key_come_back_by_page_and_by_key<S: Store>() {
    let stores: [S; 2] = tokio::join!(S::start(), S::start()).into();
    let cluster = probed(stores.iter().map(S::node)).await;
    let notes: Vec<_> = (10..30).map(|number| format!("note {number}")).collect();
    for note in &notes {
        let write = cluster.keys([note]).write(|db, own| S::add(db, own[0]));
        assert_eq!(write.await.unwrap().coverage().total(), 1);
    }

    let mut cursor = None::<String>;
    for expected in notes.chunks(7) {
        let request = PageRequest::new("notes", 7).after(cursor.as_deref());
        let page = cluster
            .all()
            .page(request, String::clone, |db, after, count| async move {
                let mut notes = S::notes(db).await?;
                notes.sort();
                notes.retain(|note| Some(note) > after.as_ref());
                notes.truncate(count);
                Ok(notes)
            });
        let page = page.await.unwrap();
        assert_eq!(page.rows(), expected);
        cursor = page.next_cursor().map(str::to_owned);
    }
    assert_eq!(cursor, None);

    stores[1].server().kill();
    let query = cluster
        .keys(&notes)
        .availability(Availability::best_effort());
    let found = query.rows(|db, own| async move {
        let mut notes = S::notes(db).await?;
        notes.retain(|note| own.contains(&note));
        Ok(notes)
    });
    let (found, coverage) = promptly(found).await.unwrap().into_parts();
    let on_a = |note: &&String| cluster.owner(*note).unwrap().as_str() == "a";
    let (served, lost): (Vec<_>, Vec<_>) = notes.iter().partition(on_a);
    assert_eq!(found.iter().collect::<Vec<_>>(), served);
    assert_eq!(coverage.unserved(&notes), lost);
    only_gap(&coverage, "b");
}

pub(crate) async fn concurrent_loads_share_queries_and_name_a_dead_shard<S: Store>() {
    let (stores, cluster) = labelled::<S>().await;
    let queries = Arc::new(AtomicUsize::new(0));
    let counted = queries.clone();
    let notes = cluster.loader(String::clone, move |db, _| {
        counted.fetch_add(1, Relaxed);
        S::notes(db)
    });
    let load_each = || join_all((0..200).map(|key| notes.load_in(&key, "b".into())));
    let is_on_b = |key: usize| cluster.owner(&key).unwrap().as_str() == "b";
    for (key, note) in load_each().await.into_iter().enumerate() {
        assert_eq!(note.unwrap().is_some(), is_on_b(key));
    }
    assert!(queries.load(Relaxed) < 200, "{queries:?}");

    stores[1].server().kill();
    for (key, note) in load_each().await.into_iter().enumerate() {
        let blamed = note.err().map(|error| error.shard().unwrap().to_string());
        assert_eq!(blamed.as_deref(), is_on_b(key).then_some("b"));
    }
    assert_never_blamed(&cluster, "a");
}
