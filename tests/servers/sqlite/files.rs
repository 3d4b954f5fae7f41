//! Files that go missing, are damaged or are replaced.

use std::{fs, path::Path};

use shardis::{HealthStatus, sqlite::Sqlite};

use super::{COUNT, execute, filled, node, select};
use crate::support::*;

/// Checks that the first read after `damage` fails, and that the shard returns with its file.
async fn assert_noticed_and_survived(damage: fn(&Path), cause: &str) {
    let folder = tempfile::tempdir().unwrap();
    let (path, copy) = (folder.path().join("a.db"), folder.path().join("copy"));
    let cluster = filled(node(&path)).await;
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 1);
    fs::copy(&path, &copy).unwrap();

    damage(&path);
    let error = select(&cluster, COUNT).await.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, cause);
    assert_says(eject(&cluster, "a").await.description(), cause);

    fs::rename(&copy, &path).unwrap();
    becomes(&cluster, "a", HealthStatus::Healthy).await;
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 1);
}

#[tokio::test]
async fn a_deleted_file_is_neither_read_on_nor_made_anew() {
    assert_noticed_and_survived(|path| fs::remove_file(path).unwrap(), "missing").await;
}

#[tokio::test]
async fn an_emptied_file_is_not_taken_for_a_new_database() {
    assert_noticed_and_survived(|path| fs::write(path, "").unwrap(), "truncated").await;
}

#[tokio::test]
async fn an_overwritten_file_is_the_nodes_fault() {
    let overwrite = |path: &Path| fs::write(path, [b'x'; 8192]).unwrap();
    assert_noticed_and_survived(overwrite, "not a database").await;
}

#[tokio::test]
async fn a_replaced_file_is_read_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let (path, copy) = (folder.path().join("a.db"), folder.path().join("copy"));
    let cluster = filled(node(&path)).await;
    fs::copy(&path, &copy).unwrap();
    execute(&cluster, "delete from t").await.unwrap();
    fs::rename(&copy, &path).unwrap();
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 1);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
async fn a_file_is_created_only_on_request() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let url = format!("sqlite://{}", path.display());
    let cluster = probed([Sqlite::new(&url).unwrap()]).await;
    assert_says(select(&cluster, "select 1").await.unwrap_err(), "missing");
    assert!(!path.exists());

    filled(Sqlite::new(url + "?mode=rwc").unwrap()).await;
    assert!(path.exists());
}

#[tokio::test]
async fn only_the_nodes_own_file_counts_when_it_cannot_be_opened() {
    let folder = tempfile::tempdir().unwrap();
    let absent = folder.path().join("absent/a.db");
    let cluster = filled(node(folder.path().join("a.db"))).await;
    for _ in 0..4 {
        let attach = || sqlx::query("attach ? as other").bind(absent.to_str());
        let attached = cluster.key(&1).write(|db| attach().execute(db)).await;
        assert_kind!(attached.unwrap_err(), Query);
    }
    assert_never_blamed(&cluster, "a");

    let cluster = build([node(&absent)], options());
    assert_kind!(select(&cluster, COUNT).await.unwrap_err(), ShardUnavailable);
    assert_says(eject(&cluster, "a").await.description(), "unable to open");
}
