//! Read-only work in a transaction that has written. It uses that transaction's connection, and so sees its writes.

use super::Handle;
use crate::Manager;
use crate::context::Frame;
use crate::manager::Properties;

impl<M: Manager> Handle<M> {
    /// Returns the properties of the connection that will serve work which has `asked` for these.
    #[inline]
    pub(super) fn served_by(&self, asked: Properties, frame: Option<&Frame>) -> Properties {
        let may_join = asked.read_only && self.is_shareable() && self.pool.shared.resource.can_refuse_writes;
        let writer = |frame: &Frame| frame.connections.writer_for(&self.key(asked, frame));
        frame.filter(|frame| may_join && frame.transaction().is_some()).and_then(writer).unwrap_or(asked)
    }
}
