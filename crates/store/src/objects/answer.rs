//! What a bucket meant by a failure.
//!
//! object_store calls nearly every status `Generic`, and keeps the type that holds it private. So
//! the status and S3's error code are read from the message.

use assimilo_model::{Error, Fault};

/// MinIO's for a full disk and a bucket's quota, and Ceph's for a quota.
const FULL_CODES: [&str; 3] =
    ["XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "QuotaExceeded"];

/// Two tell of a poor connection. A bucket may yet be made, since the parts start in any order.
const PASSING_CODES: [&str; 3] = ["RequestTimeout", "IncompleteBody", "NoSuchBucket"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Answer {
    /// No answer, or one that asks for another try.
    Outage,
    /// A 500: an outage as a rule, but also all that a full SeaweedFS says.
    InternalError,
    Full,
    /// The same request would be refused again.
    Refusal,
}

impl Answer {
    pub fn of(error: &object_store::Error) -> Self {
        let text = error.to_string();
        let says = |code: &&str| text.contains(&format!("<Code>{code}</Code>"));
        let status = text.split_once("non-2xx status code: ");
        match status.and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok()) {
            _ if FULL_CODES.iter().any(says) => Self::Full,
            _ if PASSING_CODES.iter().any(says) => Self::Outage,
            Some(507) => Self::Full,
            Some(500) => Self::InternalError,
            Some(408 | 429 | 502..) => Self::Outage,
            Some(_) => Self::Refusal,
            // A bucket in another region, and one key of a bulk delete.
            None if text.contains("redirect without") || text.contains("code: AccessDenied") => {
                Self::Refusal
            }
            None if matches!(error, object_store::Error::Generic { .. }) => Self::Outage,
            None => Self::Refusal,
        }
    }

    pub fn error(self, cause: &object_store::Error) -> Error {
        let (fault, what) = match self {
            Self::Outage | Self::InternalError => (Fault::Unavailable, "failed"),
            Self::Full => (
                Fault::StorageFull,
                "is full; delete ensembles or sessions, and try again. It said",
            ),
            Self::Refusal => (Fault::Storage, "refused"),
        };
        Error::new(fault, format!("the store of arrays {what}: {cause}"))
    }
}
