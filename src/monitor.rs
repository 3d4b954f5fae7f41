//! Health endpoints, a dashboard and a fleet view. Needs the feature `monitor`.
//!
//! A [`Monitor`] watches any number of clusters and change feeds, and gives an axum router to nest
//! in a service. [`serve`] runs that service until it is told to stop. [`fleet`] compares what
//! several instances of an application see.
//!
//! ```no_run
//! use shardis::monitor::{Monitor, axum::Router, serve};
//! use shardis::{Availability, Cluster, postgres::Postgres};
//!
//! # async fn example(orders: Cluster<Postgres>) -> Result<(), Box<dyn std::error::Error>> {
//! let monitor = Monitor::new()?;
//! monitor.watch_needing(&orders, Availability::at_least_percent(75))?;
//!
//! let app = Router::new().nest_service("/ops", monitor.router());
//! serve(tokio::net::TcpListener::bind("127.0.0.1:8080").await?, app, &monitor).await?;
//! # Ok(()) }
//! ```

#[doc(no_inline)]
pub use shardis_monitor::axum;
#[doc(inline)]
pub use shardis_monitor::{Affects, Monitor, fleet, serve};
