//! What every store needs, whatever its driver.

pub(crate) mod io;
#[cfg(feature = "postgres")]
pub(crate) mod kept;
pub(crate) mod probe;
pub(crate) mod url;
