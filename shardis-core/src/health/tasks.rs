//! Where the probers run. A tracker can outlive its runtime, as a `static` in tests does, and they
//! then move to the runtime that next uses it.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::Notify};
use tokio_util::task::TaskTracker;

/// Makes a task's future anew, unless its node is gone.
type Restart = Box<dyn Fn() -> Option<BoxFuture<'static, ()>> + Send>;

pub(super) struct Tasks {
    runtime: Mutex<Handle>,
    pub(super) running: TaskTracker,
    /// The tasks that a runtime dropped as it ended.
    orphans: Mutex<Vec<Restart>>,
    has_orphans: AtomicBool,
    pub(super) orphaned: Notify,
}

/// Lists its task as an orphan if that is dropped before its end.
struct Ward(Arc<Tasks>, Option<Restart>);

impl Tasks {
    pub(super) fn new(runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            runtime: Mutex::new(runtime),
            running: TaskTracker::new(),
            orphans: Mutex::default(),
            has_orphans: AtomicBool::new(false),
            orphaned: Notify::new(),
        })
    }

    pub(super) fn spawn(self: &Arc<Self>, restart: Restart) {
        let Some(task) = restart() else { return };
        let ward = Ward(self.clone(), Some(restart));
        let warded = async move {
            // A task that panics would do so again at every restart.
            let _ = AssertUnwindSafe(task).catch_unwind().await;
            ward.dismiss();
        };
        let runtime = self.runtime.lock().clone();
        self.running.spawn_on(warded, &runtime);
    }

    /// Restarts any orphans on the caller's runtime.
    #[inline]
    pub(super) fn adopt(self: &Arc<Self>) {
        if self.has_orphans.load(Ordering::Relaxed) {
            self.move_here();
        }
    }

    #[cold]
    fn move_here(self: &Arc<Self>) {
        let Ok(runtime) = Handle::try_current() else {
            return;
        };
        *self.runtime.lock() = runtime;
        let orphans = {
            let mut orphans = self.orphans.lock();
            self.has_orphans.store(false, Ordering::Relaxed);
            std::mem::take(&mut *orphans)
        };
        orphans.into_iter().for_each(|restart| self.spawn(restart));
    }
}

impl Ward {
    fn dismiss(mut self) {
        self.1 = None;
    }
}

impl Drop for Ward {
    fn drop(&mut self) {
        let Self(tasks, restart) = self;
        if let Some(restart) = restart.take() {
            let mut orphans = tasks.orphans.lock();
            orphans.push(restart);
            tasks.has_orphans.store(true, Ordering::Relaxed);
            drop(orphans);
            tasks.orphaned.notify_waiters();
        }
    }
}
