//! Counters that a worker keeps as plain numbers. Labels are attached only when somebody asks.

use std::time::Duration;

use crate::overload::LEVELS;
use crate::time::nanos;
use crate::wire::{Kind, Outcome};

/// An enum whose variants index a counter array and double as metric labels.
macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl $name {
            /// In the order of their discriminants.
            pub const ALL: &[$name] = &[$($name::$variant,)*];

            pub fn label(self) -> &'static str {
                match self { $($name::$variant => $label,)* }
            }
        }
    };
}

labels! {
    /// Why the relay answered a request by itself.
    Reason {
        /// The server is at its limit and the wait would be too long.
        Overload = "overload",
        /// It waited in the queue for as long as it may.
        QueueTimeout = "queue_timeout",
        HostReport = "host_report",
        RealmReport = "realm_report",
        PeerReport = "peer_report",
        ClientRate = "client_rate",
        /// The sender has too many unanswered requests, or too many bytes of them.
        ClientPending = "client_pending",
        /// The relay's own CPU is the bottleneck.
        RelayBusy = "relay_busy",
        /// The relay is about to disconnect from the sender.
        Disconnecting = "disconnecting",
        Timeout = "timeout",
        NoServer = "no_server",
        /// The peer in Destination-Host is not connected.
        HostUnreachable = "host_unreachable",
        BadAnswer = "bad_answer",
        /// A redirect named no usable server, or there were too many.
        RedirectFailed = "redirect_failed",
        /// The user is not in a subscriber table that may be out of date.
        TableUnavailable = "table_unavailable",
        /// The user's row names a target that is not configured, or cannot be read.
        UnusableRow = "unusable_row",
        RealmNotServed = "realm_not_served",
        ApplicationNotServed = "application_not_served",
        NoRealm = "no_realm",
        Loop = "loop",
        UserUnknown = "user_unknown",
        NoIdentity = "no_identity",
        /// Its Origin-Host is one that the sender may not speak for.
        ForeignOrigin = "foreign_origin",
        InvalidAvp = "invalid_avp",
        InvalidHeader = "invalid_header",
        /// It is addressed to the relay itself, which serves no application.
        NotRelayable = "not_relayable",
        /// Not a failure: the route's action.
        Redirected = "redirected",
    }
}

impl Reason {
    /// Whether the request was sound and was shed to protect something.
    #[inline]
    pub fn is_overload(self) -> bool {
        self as u8 <= Reason::RelayBusy as u8
    }
}

labels! {
    ResultClass {
        Success = "2xxx",
        Protocol = "3xxx",
        Transient = "4xxx",
        /// Also any unknown class (RFC 6733 §7.1).
        Permanent = "5xxx",
        Informational = "1xxx",
        ExperimentalSuccess = "experimental_2xxx",
        ExperimentalTransient = "experimental_4xxx",
        ExperimentalPermanent = "experimental_5xxx",
        None = "none",
    }
}

impl ResultClass {
    #[inline]
    pub fn of(outcome: Outcome) -> ResultClass {
        match outcome {
            Outcome::Result(1000..2000) => ResultClass::Informational,
            Outcome::Result(2000..3000) => ResultClass::Success,
            Outcome::Result(3000..4000) => ResultClass::Protocol,
            Outcome::Result(4000..5000) => ResultClass::Transient,
            Outcome::Result(_) => ResultClass::Permanent,
            Outcome::Experimental(2000..3000) => ResultClass::ExperimentalSuccess,
            Outcome::Experimental(4000..5000) => ResultClass::ExperimentalTransient,
            Outcome::Experimental(_) => ResultClass::ExperimentalPermanent,
            Outcome::None => ResultClass::None,
        }
    }
}

labels! {
    /// What happened between the relay and one server.
    ServerEvent {
        /// A request went to a sibling because of an overload report.
        Diversion = "diversion",
        /// A request was sent again after this server failed it or passed it over.
        Retry = "retry",
        /// Such a retry was not made, because the budget was used up.
        RetryDenied = "retry_denied",
        /// A request was sent again with T set, usually to a sibling, because this server was lost or silent.
        Failover = "failover",
        Timeout = "timeout",
        /// The server was taken out of use while still connected.
        Ejection = "ejection",
        RedirectFollowed = "redirect_followed",
        RedirectCacheHit = "redirect_cache_hit",
    }
}

labels! {
    /// Why a connection was refused or ended.
    Closure {
        /// By the peer or the network.
        Lost = "lost",
        /// After DPR, from either side.
        Disconnect = "disconnect",
        UnknownPeer = "unknown_peer",
        /// A server's name from a place where that server is not, or a certificate for another name.
        WrongIdentity = "wrong_identity",
        /// TLS is required and was not used, or its handshake failed.
        Tls = "tls",
        /// A CER or CEA that is missing, malformed, negative or shares no application.
        Capabilities = "capabilities",
        /// The peer has another connection: it lost the election, or this one was replaced.
        Duplicate = "duplicate",
        Watchdog = "watchdog",
        Unframeable = "unframeable",
        MessageTooLarge = "message_too_large",
        MessageTimeout = "message_timeout",
        HandshakeTimeout = "handshake_timeout",
        NotReading = "not_reading",
        TooManyConnections = "too_many_connections",
        TooManyHandshakes = "too_many_handshakes",
        /// Mostly for lack of file descriptors.
        AcceptFailed = "accept_failed",
        DialFailed = "dial_failed",
    }
}

/// Counts of durations in fixed buckets, so that they add up across workers and instances.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    /// One for each of [`Histogram::BOUNDS`], then one for the rest. Not cumulative.
    pub counts: [u64; Histogram::BOUNDS.len() + 1],
    pub sum_nanos: u64,
}

impl Histogram {
    /// Inclusive upper bounds.
    pub const BOUNDS: [Duration; 15] = {
        const fn us(micros: u64) -> Duration {
            Duration::from_micros(micros)
        }
        const fn ms(millis: u64) -> Duration {
            Duration::from_millis(millis)
        }
        [
            us(100),
            us(250),
            us(500),
            ms(1),
            us(2500),
            ms(5),
            ms(10),
            ms(25),
            ms(50),
            ms(100),
            ms(250),
            ms(500),
            ms(1000),
            ms(2500),
            ms(5000),
        ]
    };

    #[inline]
    pub fn record(&mut self, elapsed_nanos: u64) {
        let bucket = Histogram::BOUNDS.iter().position(|&bound| elapsed_nanos <= nanos(bound));
        self.counts[bucket.unwrap_or(Histogram::BOUNDS.len())] += 1;
        self.sum_nanos = self.sum_nanos.wrapping_add(elapsed_nanos);
    }
}

/// Requests in one direction and the answers to them, indexed by [`Kind`] and [`ResultClass`].
#[derive(Clone, Debug, Default)]
pub struct Exchange {
    pub requests: [u64; Kind::ALL.len()],
    pub answers: [[u64; ResultClass::ALL.len()]; Kind::ALL.len()],
}

impl Exchange {
    #[inline]
    pub fn count_answer(&mut self, kind: Kind, outcome: Outcome) {
        self.answers[kind as usize][ResultClass::of(outcome) as usize] += 1;
    }
}

/// The traffic of one server or instance, or of all the clients that one entry admits.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// Requests from the peer, and the answers that it was given.
    pub inbound: Exchange,
    /// Requests sent to the peer, and the answers that it gave in time.
    pub outbound: Exchange,
    /// Answers that matched no pending request, and were dropped.
    pub late_answers: u64,
}

/// One worker's counters. Summed over workers, every request received is counted once in `served`, `refused` or
/// `abandoned`, unless it is still in flight.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// A peer's answer was passed back. By priority level.
    pub served: [u64; LEVELS],
    /// The relay answered. By priority level and [`Reason`].
    pub refused: [[u64; Reason::ALL.len()]; LEVELS],
    /// The sender's connection closed before the answer was ready.
    pub abandoned: u64,
    /// Priority requests that went last, because their user had spent the allowance.
    pub demoted: u64,
    /// From arrival until first sent on.
    pub wait: Histogram,
    /// By [`Closure`].
    pub closures: [u64; Closure::ALL.len()],
}
