//! Envelope's errors as HTTP responses.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use envelope_orm::{Error, ErrorKind};
use serde_json::json;

pub struct Failure(StatusCode, String);

impl Failure {
    pub fn bad_request(message: &str) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_owned())
    }

    pub fn conflict() -> Self {
        Self(StatusCode::CONFLICT, "Someone else has changed this. Read it again.".to_owned())
    }

    pub fn not_found(what: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("There is no such {what}."))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, message) = match error.kind() {
            ErrorKind::InvalidInput => return Self(StatusCode::BAD_REQUEST, error.to_string()),
            ErrorKind::NotFound => return Self(StatusCode::NOT_FOUND, error.to_string()),
            // The other messages may quote stored values, so they stay on the server.
            ErrorKind::Conflict => return Self::conflict(),
            ErrorKind::UniqueViolation => (StatusCode::CONFLICT, "This name is taken."),
            ErrorKind::InvalidValue | ErrorKind::NotNullViolation | ErrorKind::ForeignKeyViolation => {
                (StatusCode::UNPROCESSABLE_ENTITY, "A value cannot be stored.")
            }
            ErrorKind::Connection | ErrorKind::Timeout | ErrorKind::Deadlock | ErrorKind::SerializationFailure => {
                (StatusCode::SERVICE_UNAVAILABLE, "Nothing was saved. Try again.")
            }
            ErrorKind::CommitOutcomeUnknown => {
                (StatusCode::BAD_GATEWAY, "It may have been saved. Look before you try again.")
            }
            _ => {
                eprintln!("{error:?}");
                (StatusCode::INTERNAL_SERVER_ERROR, "Something went wrong.")
            }
        };
        Self(status, message.to_owned())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}
