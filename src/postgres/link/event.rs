//! What a listening connection reports.

use tokio_postgres::Notification;

use crate::Error;

/// What a [`Listener`](crate::postgres::Listener) yields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A `NOTIFY` on one of its channels.
    Notification(Notification),
    /// Its connection is lost, and it is reconnecting.
    Disconnected(Error),
    /// It is listening again. Notifications sent in between are lost, so read what you depend on afresh.
    Reconnected,
}
