//! The AVPs that only the ends of a Cx exchange look at (TS 29.229 §6.3, RFC 4590 §3).

use crate::wire::AvpId;
pub use crate::wire::codes::NO_STATE_MAINTAINED;
use crate::wire::codes::VENDOR_3GPP;

pub const DIGEST_REALM: AvpId = AvpId::base(104);
pub const DIGEST_QOP: AvpId = AvpId::base(110);
pub const DIGEST_ALGORITHM: AvpId = AvpId::base(111);
pub const DIGEST_HA1: AvpId = AvpId::base(121);

pub const VISITED_NETWORK_IDENTIFIER: AvpId = AvpId::new(VENDOR_3GPP, 600);
pub const SERVER_NAME: AvpId = AvpId::new(VENDOR_3GPP, 602);
pub const USER_DATA: AvpId = AvpId::new(VENDOR_3GPP, 606);
pub const SIP_NUMBER_AUTH_ITEMS: AvpId = AvpId::new(VENDOR_3GPP, 607);
pub const SIP_AUTHENTICATION_SCHEME: AvpId = AvpId::new(VENDOR_3GPP, 608);
pub const SIP_AUTHENTICATE: AvpId = AvpId::new(VENDOR_3GPP, 609);
pub const SIP_AUTHORIZATION: AvpId = AvpId::new(VENDOR_3GPP, 610);
pub const SIP_AUTH_DATA_ITEM: AvpId = AvpId::new(VENDOR_3GPP, 612);
pub const SIP_ITEM_NUMBER: AvpId = AvpId::new(VENDOR_3GPP, 613);
pub const DEREGISTRATION_REASON: AvpId = AvpId::new(VENDOR_3GPP, 615);
pub const REASON_CODE: AvpId = AvpId::new(VENDOR_3GPP, 616);
pub const USER_DATA_ALREADY_AVAILABLE: AvpId = AvpId::new(VENDOR_3GPP, 624);
pub const CONFIDENTIALITY_KEY: AvpId = AvpId::new(VENDOR_3GPP, 625);
pub const INTEGRITY_KEY: AvpId = AvpId::new(VENDOR_3GPP, 626);
pub const SIP_DIGEST_AUTHENTICATE: AvpId = AvpId::new(VENDOR_3GPP, 635);

/// Experimental-Result-Code.
pub const FIRST_REGISTRATION: u32 = 2001;
/// Server-Assignment-Type.
pub const REGISTRATION: u32 = 1;
/// Server-Assignment-Type: the last of those whose answer carries the user's profile.
pub const UNREGISTERED_USER: u32 = 3;
/// Reason-Code.
pub const PERMANENT_TERMINATION: u32 = 0;
/// SIP-Authentication-Scheme.
pub const SIP_DIGEST: &str = "SIP Digest";
pub const IMS_AKA: &str = "Digest-AKAv1-MD5";
