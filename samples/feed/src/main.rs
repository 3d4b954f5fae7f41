//! Follows a feed.

fn main() {}
