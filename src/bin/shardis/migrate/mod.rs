//! `shardis migrate`.

mod advice;
mod command;
mod plan;
mod run;

pub(crate) use command::{Arguments, run};
