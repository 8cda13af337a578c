//! The reasons that PCEP gives for refusing a message or ending a session.

use std::fmt;

use crate::wire::Truncated;

/// Why bytes are no PCEP message. Nothing after them can be trusted, so the session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The common header has another version than 1.
    #[error("it is not PCEP version 1")]
    Version,
    /// A length is too small for its header, or not a multiple of four.
    #[error("a length is impossible")]
    Length,
    /// A field runs past the end of what holds it.
    #[error("it is cut short")]
    Truncated,
    /// An Open, Close or PCErr lacks the object that makes it one.
    #[error("its main object is missing")]
    Empty,
}

impl From<Truncated> for Malformed {
    fn from(_: Truncated) -> Self {
        Self::Truncated
    }
}

/// The reason in a Close (RFC 5440 section 7.17).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CloseReason(pub u8);

impl CloseReason {
    pub const UNEXPLAINED: Self = Self(1);
    pub const DEAD_TIMER: Self = Self(2);
    pub const MALFORMED: Self = Self(3);
    pub const UNKNOWN_REQUESTS: Self = Self(4);
    pub const UNKNOWN_MESSAGES: Self = Self(5);
}

/// The Error-Type and Error-value of a PCErr.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u8, pub u8);

macro_rules! error_codes {
    ($($name:ident = ($kind:literal, $value:literal) $meaning:literal,)*) => {
        impl ErrorCode {
            $(#[doc = $meaning] pub const $name: Self = Self($kind, $value);)*

            fn meaning(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($meaning),)*
                    _ => None,
                }
            }
        }
    };
}

error_codes! {
    INVALID_OPEN = (1, 1) "invalid Open, or another message in its place",
    NO_OPEN = (1, 2) "no Open came in time",
    NEGOTIABLE = (1, 4) "unacceptable but negotiable session characteristics",
    BAD_PROPOSAL = (1, 6) "unacceptable proposal for the session",
    NO_KEEPALIVE = (1, 7) "no Keepalive came in time",
    NOT_SUPPORTED = (2, 0) "capability not supported",
    UNKNOWN_CLASS = (3, 1) "unrecognised object class",
    UNKNOWN_TYPE = (3, 2) "unrecognised object type",
    UNSUPPORTED_CLASS = (4, 1) "unsupported object class",
    UNSUPPORTED_PARAMETER = (4, 4) "unsupported parameter",
    NO_RP = (6, 1) "RP object missing",
    NO_ENDPOINTS = (6, 3) "END-POINTS object missing",
    NO_LSP = (6, 8) "LSP object missing",
    NO_ERO = (6, 9) "ERO missing",
    NO_SRP = (6, 10) "SRP object missing",
    UNKNOWN_REQUEST = (8, 0) "unknown request reference",
    SECOND_SESSION = (9, 1) "attempt to establish a second session",
    P_FLAG_CLEAR = (10, 1) "an object lacks the P flag that it must have",
    BAD_LABEL = (10, 2) "bad label value",
    TOO_MANY_LABELS = (10, 3) "unsupported number of SR-ERO subobjects",
    MIXED_ERO = (10, 5) "the ERO mixes SR subobjects with others",
    EMPTY_SEGMENT = (10, 6) "both SID and NAI are absent in an SR-ERO subobject",
    EMPTY_RECORDED_SEGMENT = (10, 7) "both SID and NAI are absent in an SR-RRO subobject",
    NO_NAME = (10, 8) "SYMBOLIC-PATH-NAME missing",
    EXCESSIVE_DEPTH = (10, 9) "the SID depth exceeds that of the session",
    MIXED_RRO = (10, 10) "the RRO mixes SR subobjects with others",
    MALFORMED_OBJECT = (10, 11) "malformed object",
    NO_SR_CAPABILITY = (10, 12) "SR-PCE-CAPABILITY missing",
    UNSUPPORTED_NAI = (10, 13) "unsupported NAI type in an SR subobject",
    UNKNOWN_SID = (10, 14) "unknown SID",
    UNRESOLVED_NAI = (10, 15) "the NAI cannot be resolved to a SID",
    NO_SRGB = (10, 16) "could not find the SRGB",
    INCONSISTENT_SIDS = (10, 20) "inconsistent SIDs",
    ZERO_DEPTH = (10, 21) "the maximum SID depth must not be zero",
    NO_SRV6_CAPABILITY = (10, 34) "SRv6-PCE-CAPABILITY missing",
    EMPTY_RECORDED_SRV6_SEGMENT = (10, 35) "both SID and NAI are absent in an SRv6-RRO subobject",
    MIXED_SRV6_RRO = (10, 36) "the RRO mixes SRv6 subobjects with others",
    BAD_SID_STRUCTURE = (10, 37) "invalid SRv6 SID structure",
    TOO_MANY_SRV6_SEGMENTS = (10, 40) "unsupported number of SRv6-ERO subobjects",
    UNSUPPORTED_SRV6_NAI = (10, 41) "unsupported NAI type in an SRv6 subobject",
    EMPTY_SRV6_SEGMENT = (10, 42) "both SID and NAI are absent in an SRv6-ERO subobject",
    MIXED_SRV6_ERO = (10, 43) "the ERO mixes SRv6 subobjects with others",
    NOT_DELEGATED = (19, 1) "the LSP is not delegated",
    UPDATE_NOT_ADVERTISED = (19, 2) "an update without the stateful capability",
    UNKNOWN_LSP = (19, 3) "unknown PLSP-ID",
    REPORT_NOT_ADVERTISED = (19, 5) "a report without the stateful capability",
    INITIATED_LIMIT = (19, 6) "the limit of PCE-initiated LSPs is reached",
    NONZERO_PLSP_ID = (19, 8) "a PLSP-ID in a request to create an LSP",
    NOT_INITIATED = (19, 9) "the LSP is not PCE-initiated",
    AUTO_BANDWIDTH_NOT_ADVERTISED = (19, 14) "the auto-bandwidth capability was not advertised",
    SRV6_NOT_ADVERTISED = (19, 19) "SRv6 without its capability",
    UNUSABLE_REPORT = (20, 1) "the report cannot be processed",
    UNSUPPORTED_SETUP = (21, 1) "unsupported path setup type",
    MISMATCHED_SETUP = (21, 2) "mismatched path setup type",
    NAME_IN_USE = (23, 1) "the name is in use",
    UNACCEPTABLE = (24, 1) "unacceptable parameters",
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error {}/{}", self.0, self.1)?;
        self.meaning().map_or(Ok(()), |meaning| write!(f, " ({meaning})"))
    }
}

impl From<Truncated> for ErrorCode {
    fn from(_: Truncated) -> Self {
        Self::MALFORMED_OBJECT
    }
}
