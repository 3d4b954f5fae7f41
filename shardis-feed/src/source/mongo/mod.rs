//! MongoDB's change streams.

mod batch;
mod clock;
mod errors;
mod fragments;
mod history;
mod link;
mod members;
mod scan;
mod stream;
mod token;
mod watch;
