//! Keyset paging.

mod basics;
mod keys;
mod sizes;
mod table;
mod ties;
mod writes;
