//! What every store with a server must do. To add one, implement [`Store`] and call [`suite!`].

pub(crate) mod calls;
pub(crate) mod outages;
pub(crate) mod queries;

use futures::{Stream, future::join_all};
use shardis::{Backend, Cluster};
use shardis_harness::Server;
use tokio::sync::Barrier;

use crate::support::promptly;

/// How many calls a node made by [`Store::node`] runs at once.
pub(crate) const POOL: usize = 3;

type Lease<S> = <<S as Store>::Backend as Backend>::Lease;
type DriverError<S> = <<S as Store>::Backend as Backend>::Error;

/// A running server that holds a list of notes, and the few calls that the scenarios make on it.
pub(crate) trait Store: Sized + 'static {
    type Backend: Backend;

    /// The password that the server accepts.
    const PASSWORD: &str;
    /// Words in the cause that a wrong password gives.
    const WRONG_PASSWORD: &str;
    /// Whether the connections are the application's own, and so outlive a shutdown.
    const KEEPS_CONNECTIONS: bool = false;
    /// Words of the request that applies a write, if that is not the one with its note.
    const COMMIT: Option<&str> = None;

    /// Starts a server with no notes.
    async fn start() -> Self;

    fn server(&self) -> &Server;

    /// How many [`stall`](Self::stall) calls the server is working on, by its own account.
    async fn stalled(&self) -> usize;

    /// A node for a loopback port, with room for [`POOL`] calls.
    fn node_at(port: u16, password: &str) -> Self::Backend;

    /// Adds a note, even if there is one like it. Only the request that adds it may hold its text.
    fn add(
        db: Lease<Self>,
        note: &str,
    ) -> impl Future<Output = Result<(), DriverError<Self>>> + Send;

    /// Makes one request that adds a note, and then fails by the caller's fault.
    fn add_and_blunder(
        db: Lease<Self>,
        note: &str,
    ) -> impl Future<Output = Result<(), DriverError<Self>>> + Send;

    /// The notes, in a reply that holds them all.
    fn notes(
        db: Lease<Self>,
    ) -> impl Future<Output = Result<Vec<String>, DriverError<Self>>> + Send + 'static;

    /// The only note, over and over, fetched from the server as the stream is read.
    fn endless(db: Lease<Self>) -> impl Stream<Item = Result<String, DriverError<Self>>> + Send;

    /// Keeps the server busy for longer than any test.
    fn stall(db: Lease<Self>) -> impl Future<Output = Result<(), DriverError<Self>>> + Send;

    /// Makes a request that the server refuses by the caller's fault.
    fn blunder(db: Lease<Self>) -> impl Future<Output = Result<(), DriverError<Self>>> + Send;

    /// Whether this is the error of [`blunder`](Self::blunder).
    fn is_blunder(error: &DriverError<Self>) -> bool;

    fn node(&self) -> Self::Backend {
        Self::node_at(self.server().port(), Self::PASSWORD)
    }
}

/// Shows that shard `a` can have [`POOL`] working leases out at once, and leaves them all idle.
async fn use_whole_pool<S: Store>(cluster: &Cluster<S::Backend>) {
    let all_leased = &Barrier::new(POOL);
    let calls = (0..POOL).map(|_| async {
        let call = cluster.shards(["a"]).write(|db| async move {
            all_leased.wait().await;
            S::notes(db).await
        });
        call.await.unwrap();
    });
    promptly(join_all(calls)).await;
}

/// Adds to each shard a note that is its id.
async fn label_shards<S: Store>(cluster: &Cluster<S::Backend>) {
    for shard in cluster.health().shards() {
        let id = shard.id().as_str();
        let added = cluster.shards([id]).write(|db| S::add(db, id)).await;
        added.unwrap();
    }
}

/// Makes every scenario a test of one store.
macro_rules! suite {
    ($store:ty, $needs:literal) => {
        $crate::conformance::suite! { $store, $needs:
            outages::a_killed_shard_is_named_with_its_cause_at_once,
            outages::an_ejected_shard_is_left_alone,
            outages::a_frozen_shard_costs_a_deadline_until_it_is_ejected,
            outages::a_killed_shard_comes_back_with_its_whole_pool,
            outages::a_restart_under_an_idle_pool_fails_no_call,
            outages::a_shard_that_is_down_at_start_up_delays_no_other,
            outages::a_wrong_password_is_named_and_not_shown,
            calls::a_write_whose_reply_is_lost_is_unknown_and_applied_once,
            calls::a_key_is_offered_again_just_when_the_server_has_nothing_of_its_write,
            calls::a_reply_cut_short_is_never_taken_for_the_answer,
            calls::a_callers_error_fails_the_call_and_blames_no_node,
            calls::a_closures_own_io_error_blames_no_node,
            calls::slow_calls_stop_on_the_server_and_eject_nothing,
            calls::a_thousand_abandoned_calls_leave_nothing_running,
            calls::the_probe_passes_while_every_connection_is_busy,
            calls::shutdown_waits_for_calls_and_closes_connections,
            calls::shutdown_stops_calls_that_outlast_the_grace_time,
            queries::a_shard_killed_midway_is_cut_off_after_the_rows_it_gave,
            queries::a_shard_killed_midway_ends_a_strict_stream_with_an_error,
            queries::a_dropped_stream_stops_on_the_server_and_frees_its_lease,
            queries::notes_written_by_key_come_back_by_page_and_by_key,
            queries::concurrent_loads_share_queries_and_name_a_dead_shard,
        }
    };
    ($store:ty, $needs:literal: $($module:ident::$scenario:ident,)*) => {$(
        #[tokio::test]
        #[ignore = $needs]
        async fn $scenario() {
            $crate::conformance::$module::$scenario::<$store>().await;
        }
    )*};
}

pub(crate) use suite;
