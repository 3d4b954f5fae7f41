//! Reading a Postgres URL as libpq does, without letting its password out.

mod parameters;
mod parse;
mod split;

pub(super) use parse::parse;
