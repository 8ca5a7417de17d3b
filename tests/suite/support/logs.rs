//! What `tracing` was told on this thread.

use std::cell::RefCell;
use std::io::Write;
use std::sync::Once;

use tracing_subscriber::fmt::format::FmtSpan;

thread_local! {
    static CAPTURED: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

struct ToThread;

impl Write for ToThread {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        CAPTURED.with_borrow_mut(|captured| captured.iter_mut().for_each(|text| text.extend(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// One subscriber for all tests: `tracing` caches whether anyone listens, across threads.
pub fn install() {
    static ONCE: Once = Once::new();
    let subscriber =
        || tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_span_events(FmtSpan::CLOSE);
    ONCE.call_once(|| subscriber().with_writer(|| ToThread).init());
}

pub fn capture() {
    install();
    CAPTURED.set(Some(Vec::new()));
}

pub fn text() -> String {
    CAPTURED.with_borrow(|captured| {
        String::from_utf8_lossy(captured.as_ref().expect("capture was called")).into()
    })
}
