//! Fabric's status codes, and the reasons for which a gateway gives them.

use arma_wire::Refusal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Success = 200,
    BadRequest = 400,
    Forbidden = 403,
    NotFound = 404,
    Unavailable = 503,
}

/// A request that is turned down. The reason quotes nothing that the client sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rejection {
    pub(crate) status: Status,
    pub(crate) reason: &'static str,
}

impl Rejection {
    pub(crate) const TOO_LARGE: Self =
        Self::bad_request("the envelope is larger than the channel's limit");
    pub(crate) const FALSE_SIGNATURE: Self =
        Self::forbidden("the signature does not match the payload and the creator's key");

    pub(crate) const fn bad_request(reason: &'static str) -> Self {
        Self { status: Status::BadRequest, reason }
    }

    pub(crate) const fn forbidden(reason: &'static str) -> Self {
        Self { status: Status::Forbidden, reason }
    }

    pub(crate) const fn not_found(reason: &'static str) -> Self {
        Self { status: Status::NotFound, reason }
    }

    pub(crate) const fn unavailable(reason: &'static str) -> Self {
        Self { status: Status::Unavailable, reason }
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Oversized => Self::TOO_LARGE,
            Refusal::FalseSignature => Self::FALSE_SIGNATURE,
            Refusal::UnknownClient => Self::forbidden("the creator may not write to the channel"),
            _ => Self::bad_request("the envelope is malformed"),
        }
    }
}
