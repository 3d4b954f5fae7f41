//! MongoDB's change streams.

mod batch;
mod errors;
mod link;
mod scan;
mod watch;
