//! The numbers that the RFCs and 3GPP assign.

pub const VENDOR_3GPP: u32 = 10415;
pub const VENDOR_ETSI: u32 = 13019;
/// Auth-Session-State: Cx, Sh and S6a keep no sessions (TS 29.229 §5.3).
pub const NO_STATE_MAINTAINED: u32 = 1;

pub mod application {
    pub const BASE: u32 = 0;
    pub const ACCOUNTING: u32 = 3;
    pub const CREDIT_CONTROL: u32 = 4;
    pub const CX: u32 = 16_777_216;
    pub const SH: u32 = 16_777_217;
    pub const S6A: u32 = 16_777_251;
    pub const SWX: u32 = 16_777_265;
    pub const RELAY: u32 = 0xffff_ffff;

    /// The interfaces of 3GPP that have a name in the configuration. The usual name of each id comes first.
    const NAMED: [(&str, u32); 22] = [
        ("cx", CX),
        ("dx", CX),
        ("sh", SH),
        ("dh", SH),
        ("s6a", S6A),
        ("s6d", S6A),
        ("swx", SWX),
        ("gx", 16_777_238),
        ("rx", 16_777_236),
        ("ro", CREDIT_CONTROL),
        ("gy", CREDIT_CONTROL),
        ("rf", ACCOUNTING),
        ("s6b", 16_777_272),
        ("s6c", 16_777_312),
        ("s9", 16_777_267),
        ("s13", 16_777_252),
        ("sgd", 16_777_313),
        ("slg", 16_777_255),
        ("slh", 16_777_291),
        ("swm", 16_777_264),
        ("sy", 16_777_302),
        ("zh", 16_777_221),
    ];

    /// With the relay's, which only capabilities may have.
    pub fn names() -> impl Iterator<Item = (&'static str, u32)> + Clone {
        NAMED.into_iter().chain([("relay", RELAY)])
    }

    /// Its name, or else its number.
    pub fn label(id: u32) -> String {
        names().find(|named| named.1 == id).map_or_else(|| id.to_string(), |named| named.0.into())
    }

    /// Whether the relay knows the layout of its answers, and that it may add DOIC and Load unasked.
    #[inline]
    pub fn is_familiar(id: u32) -> bool {
        matches!(id, CX | SH | S6A)
    }
}

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;
    pub const USER_AUTHORIZATION: u32 = 300;
    pub const SERVER_ASSIGNMENT: u32 = 301;
    pub const LOCATION_INFO: u32 = 302;
    pub const MULTIMEDIA_AUTH: u32 = 303;
    pub const REGISTRATION_TERMINATION: u32 = 304;
    pub const PUSH_PROFILE: u32 = 305;
    pub const USER_DATA: u32 = 306;
    pub const PROFILE_UPDATE: u32 = 307;
    pub const SUBSCRIBE_NOTIFICATIONS: u32 = 308;
    pub const PUSH_NOTIFICATION: u32 = 309;
    pub const UPDATE_LOCATION: u32 = 316;
    pub const CANCEL_LOCATION: u32 = 317;
    pub const AUTHENTICATION_INFORMATION: u32 = 318;
    pub const INSERT_SUBSCRIBER_DATA: u32 = 319;
    pub const DELETE_SUBSCRIBER_DATA: u32 = 320;
    pub const PURGE_UE: u32 = 321;
    pub const RESET: u32 = 322;
    pub const NOTIFY: u32 = 323;

    /// The commands that stay between two peers, by the abbreviation of their request.
    pub const OF_PEERS: [(&str, u32); 3] =
        [("CER", CAPABILITIES_EXCHANGE), ("DWR", DEVICE_WATCHDOG), ("DPR", DISCONNECT_PEER)];
}

pub mod result {
    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const REALM_NOT_SERVED: u32 = 3003;
    pub const TOO_BUSY: u32 = 3004;
    pub const LOOP_DETECTED: u32 = 3005;
    pub const REDIRECT_INDICATION: u32 = 3006;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const INVALID_HDR_BITS: u32 = 3008;
    pub const UNKNOWN_PEER: u32 = 3010;
    pub const ELECTION_LOST: u32 = 4003;
    pub const AUTHORIZATION_REJECTED: u32 = 5003;
    pub const INVALID_AVP_VALUE: u32 = 5004;
    pub const MISSING_AVP: u32 = 5005;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const UNSUPPORTED_VERSION: u32 = 5011;
    pub const UNABLE_TO_COMPLY: u32 = 5012;
    pub const INVALID_AVP_LENGTH: u32 = 5014;
    pub const INVALID_MESSAGE_LENGTH: u32 = 5015;
    pub const NO_COMMON_SECURITY: u32 = 5017;
    /// An Experimental-Result-Code of vendor 3GPP (TS 29.229 §6.2.2.1).
    pub const USER_UNKNOWN: u32 = 5001;
}

/// Bits of OC-Feature-Vector (RFC 7683 §7.2, RFC 8581 §7.1.1, RFC 8582 §7.1.1).
pub mod feature {
    pub const LOSS: u64 = 0x1;
    pub const RATE: u64 = 0x4;
    pub const PEER_REPORT: u64 = 0x10;
}

/// Values of OC-Report-Type (RFC 7683 §7.6, RFC 8581 §7.2.1).
pub mod report_type {
    pub const HOST: u32 = 0;
    pub const REALM: u32 = 1;
    pub const PEER: u32 = 2;
}

/// Values of Load-Type (RFC 8583 §7.2).
pub mod load_type {
    pub const HOST: u32 = 0;
    pub const PEER: u32 = 1;
}

/// Values of Disconnect-Cause (RFC 6733 §5.4.3).
pub mod disconnect_cause {
    pub const REBOOTING: u32 = 0;
    pub const BUSY: u32 = 1;
    pub const DO_NOT_WANT_TO_TALK_TO_YOU: u32 = 2;

    pub fn label(cause: u32) -> String {
        match cause {
            REBOOTING => "REBOOTING".into(),
            BUSY => "BUSY".into(),
            DO_NOT_WANT_TO_TALK_TO_YOU => "DO_NOT_WANT_TO_TALK_TO_YOU".into(),
            other => format!("{other}, which RFC 6733 does not define"),
        }
    }
}

pub mod avp {
    use super::VENDOR_3GPP;
    use crate::wire::AvpId;

    pub const USER_NAME: AvpId = AvpId::base(1);
    pub const HOST_IP_ADDRESS: AvpId = AvpId::base(257);
    pub const AUTH_APPLICATION_ID: AvpId = AvpId::base(258);
    pub const ACCT_APPLICATION_ID: AvpId = AvpId::base(259);
    pub const VENDOR_SPECIFIC_APPLICATION_ID: AvpId = AvpId::base(260);
    pub const REDIRECT_HOST_USAGE: AvpId = AvpId::base(261);
    pub const REDIRECT_MAX_CACHE_TIME: AvpId = AvpId::base(262);
    pub const SESSION_ID: AvpId = AvpId::base(263);
    pub const ORIGIN_HOST: AvpId = AvpId::base(264);
    pub const SUPPORTED_VENDOR_ID: AvpId = AvpId::base(265);
    pub const VENDOR_ID: AvpId = AvpId::base(266);
    pub const RESULT_CODE: AvpId = AvpId::base(268);
    pub const PRODUCT_NAME: AvpId = AvpId::base(269);
    pub const DISCONNECT_CAUSE: AvpId = AvpId::base(273);
    pub const AUTH_SESSION_STATE: AvpId = AvpId::base(277);
    pub const ORIGIN_STATE_ID: AvpId = AvpId::base(278);
    pub const FAILED_AVP: AvpId = AvpId::base(279);
    pub const ERROR_MESSAGE: AvpId = AvpId::base(281);
    pub const ROUTE_RECORD: AvpId = AvpId::base(282);
    pub const DESTINATION_REALM: AvpId = AvpId::base(283);
    pub const PROXY_STATE: AvpId = AvpId::base(33);
    pub const PROXY_INFO: AvpId = AvpId::base(284);
    pub const REDIRECT_HOST: AvpId = AvpId::base(292);
    pub const DESTINATION_HOST: AvpId = AvpId::base(293);
    pub const ERROR_REPORTING_HOST: AvpId = AvpId::base(294);
    pub const ORIGIN_REALM: AvpId = AvpId::base(296);
    pub const EXPERIMENTAL_RESULT: AvpId = AvpId::base(297);
    pub const EXPERIMENTAL_RESULT_CODE: AvpId = AvpId::base(298);
    pub const INBAND_SECURITY_ID: AvpId = AvpId::base(299);

    pub const DRMP: AvpId = AvpId::base(301);
    pub const OC_SUPPORTED_FEATURES: AvpId = AvpId::base(621);
    pub const OC_FEATURE_VECTOR: AvpId = AvpId::base(622);
    pub const OC_OLR: AvpId = AvpId::base(623);
    pub const OC_SEQUENCE_NUMBER: AvpId = AvpId::base(624);
    pub const OC_VALIDITY_DURATION: AvpId = AvpId::base(625);
    pub const OC_REPORT_TYPE: AvpId = AvpId::base(626);
    pub const OC_REDUCTION_PERCENTAGE: AvpId = AvpId::base(627);
    pub const OC_PEER_ALGO: AvpId = AvpId::base(648);
    pub const SOURCE_ID: AvpId = AvpId::base(649);
    pub const LOAD: AvpId = AvpId::base(650);
    pub const LOAD_TYPE: AvpId = AvpId::base(651);
    pub const LOAD_VALUE: AvpId = AvpId::base(652);
    pub const OC_MAXIMUM_RATE: AvpId = AvpId::base(670);

    pub const PUBLIC_IDENTITY: AvpId = AvpId::new(VENDOR_3GPP, 601);
    pub const SERVER_ASSIGNMENT_TYPE: AvpId = AvpId::new(VENDOR_3GPP, 614);
    pub const USER_AUTHORIZATION_TYPE: AvpId = AvpId::new(VENDOR_3GPP, 623);
    pub const SUPPORTED_APPLICATIONS: AvpId = AvpId::new(VENDOR_3GPP, 631);
    pub const WILDCARDED_PUBLIC_IDENTITY: AvpId = AvpId::new(VENDOR_3GPP, 634);
    pub const WILDCARDED_IMPU: AvpId = AvpId::new(VENDOR_3GPP, 636);
    pub const UAR_FLAGS: AvpId = AvpId::new(VENDOR_3GPP, 637);
    pub const SESSION_PRIORITY: AvpId = AvpId::new(VENDOR_3GPP, 650);
    pub const USER_IDENTITY: AvpId = AvpId::new(VENDOR_3GPP, 700);
    pub const MSISDN: AvpId = AvpId::new(VENDOR_3GPP, 701);
    pub const EXTERNAL_IDENTIFIER: AvpId = AvpId::new(VENDOR_3GPP, 3111);
}
