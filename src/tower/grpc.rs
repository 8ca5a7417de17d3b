//! gRPC and gRPC-Web, which fail with HTTP status 200.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use crate::{Error, ErrorKind};

const STATUS: &str = "grpc-status";

/// The content type, if it is one of gRPC's or gRPC-Web's.
pub(super) fn content_type(headers: &HeaderMap) -> Option<HeaderValue> {
    const PREFIX: &[u8] = b"application/grpc";
    let is_grpc = |value: &&HeaderValue| {
        value.as_bytes().get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX))
    };
    headers.get(CONTENT_TYPE).filter(is_grpc).cloned()
}

/// Whether the call has failed. A call that fails before its first message has its status in the head.
pub(super) fn has_failed(headers: &HeaderMap) -> bool {
    headers.get(STATUS).is_some_and(|status| status != "0")
}

/// The response head for a call whose transaction did not commit. The error's text can quote a row, so it is not
/// sent.
pub(super) fn failure(content_type: HeaderValue, error: &Error) -> HeaderMap {
    let (status, message) = match error.kind() {
        ErrorKind::InDoubt => ("2", "the transaction may or may not have committed"), // UNKNOWN
        ErrorKind::Timeout => ("4", "the transaction timed out"),                     // DEADLINE_EXCEEDED
        _ if error.is_retryable() => ("10", "the transaction met a conflict"),        // ABORTED
        _ => ("13", "the transaction was rolled back"),                               // INTERNAL
    };
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, content_type);
    headers.insert(STATUS, HeaderValue::from_static(status));
    headers.insert("grpc-message", HeaderValue::from_static(message));
    headers
}
