//! To come.

pub(crate) async fn run() {}
