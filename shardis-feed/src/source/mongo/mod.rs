//! MongoDB's change streams.

mod batch;
mod clock;
mod errors;
mod link;
mod scan;
mod watch;
