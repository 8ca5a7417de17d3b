//! What the connections of one pool share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use scopepool::adapter::Exclusive;
use tokio::sync::RwLock;
use tokio::time::timeout;

use super::writers::Writers;
use super::{Session, session_in};
use crate::Backend;

/// How long a statement waits for other connections to free their prepared statements.
const FREEING_TAKES: Duration = Duration::from_secs(1);

pub(super) type SessionTask<DB> = Exclusive<Option<Box<Session<DB>>>>;

pub(crate) struct Siblings<DB: Backend> {
    pub writers: Arc<Writers>,
    /// A connection holds a read lock on this while it has lost its slot but its thread still waits for a database
    /// lock. No new connection opens meanwhile.
    pub lingering: Arc<RwLock<()>>,
    /// Whether any connection has reached a writable server.
    pub(super) could_write: AtomicBool,
    sessions: Mutex<Vec<Weak<SessionTask<DB>>>>,
}

impl<DB: Backend> Siblings<DB> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            writers: Writers::new(),
            lingering: Arc::default(),
            could_write: false.into(),
            sessions: Mutex::default(),
        })
    }

    pub(super) fn add(&self, session: &Arc<SessionTask<DB>>) {
        let mut sessions = self.sessions.lock();
        sessions.retain(|known| known.strong_count() > 0);
        sessions.push(Arc::downgrade(session));
    }

    /// Makes each idle connection close its cached statements.
    pub(super) async fn free_statements(&self) {
        let sessions = self.sessions.lock().clone();
        let idle = sessions.iter().filter_map(Weak::upgrade).filter(|session| session.is_idle());
        let freed = idle.map(|session| {
            let free = session.submit(|slot, _| {
                Box::pin(async {
                    // The server does not answer a close, so only the ping shows that it has been done.
                    let session = session_in(slot);
                    session.empty_cache().await.and(session.ping().await)
                })
            });
            free.first()
        });
        let _the_statement_fails_if_there_is_no_room = timeout(FREEING_TAKES, join_all(freed)).await;
    }
}
