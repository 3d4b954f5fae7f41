//! The connection that a probe keeps between its runs.

use parking_lot::Mutex;

/// Holds a connection only while no probe uses it. A probe that is dropped midway thus takes its
/// connection with it, and the next one starts afresh.
pub(crate) struct Kept<C>(Mutex<Shelf<C>>);

struct Shelf<C> {
    connection: Option<C>,
    closed: bool,
}

impl<C> Kept<C> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Shelf {
            connection: None,
            closed: false,
        }))
    }

    pub(crate) fn take(&self) -> Option<C> {
        self.0.lock().connection.take()
    }

    pub(crate) fn put(&self, connection: C) {
        let mut shelf = self.0.lock();
        if !shelf.closed {
            shelf.connection = Some(connection);
        }
    }

    /// Hands over the connection, and keeps none from now on.
    pub(crate) fn close(&self) -> Option<C> {
        let mut shelf = self.0.lock();
        shelf.closed = true;
        shelf.connection.take()
    }
}
