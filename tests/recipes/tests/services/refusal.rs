//! The shops' error type.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

pub enum Refusal {
    SoldOut,
    Other(String),
}

impl<E: std::error::Error> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Other(error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::SoldOut => (StatusCode::CONFLICT, "sold out").into_response(),
            Self::Other(message) => (StatusCode::INTERNAL_SERVER_ERROR, message).into_response(),
        }
    }
}
