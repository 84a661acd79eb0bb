//! Why a TLS handshake failed, in an operator's words.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Bad, Error, InvalidMessage, PeerIncompatible};

use super::certificates::USABLE_KEYS;

/// Any other error stays as it is.
pub(super) fn explain(error: io::Error) -> io::Error {
    let text = match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        Some(Error::InvalidCertificate(bad)) => format!("the peer's certificate {}", certificate_fault(bad)),
        Some(Error::AlertReceived(alert)) => format!("the peer {}", complaint(*alert)),
        Some(Error::PeerIncompatible(lack)) => format!("the peer {}", incompatibility(lack)),
        Some(Error::NoCertificatesPresented) => "the peer sent no certificate".into(),
        Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)) => "the peer does not speak TLS".into(),
        _ => return error,
    };
    io::Error::new(error.kind(), text)
}

fn certificate_fault(bad: &Bad) -> String {
    match bad {
        Bad::Expired | Bad::ExpiredContext { .. } => "has expired".into(),
        Bad::NotValidYet | Bad::NotValidYetContext { .. } => "is not valid yet; check both clocks".into(),
        Bad::UnknownIssuer => "is from an unknown CA; add that CA, and any intermediate one, to tls.ca".into(),
        // The verifier reports both alike.
        Bad::BadSignature => "fails its signature check: it or its CA has an RSA key of under 2048 bits, \
            or it is from an unknown CA with a known name"
            .into(),
        Bad::NotValidForNameContext { expected, .. } => {
            format!("has the wrong name: no subjectAltName matches {}", expected.to_str())
        }
        Bad::UnsupportedSignatureAlgorithmContext { .. } => {
            "is signed with an unsupported algorithm, such as SHA-1; have it signed with SHA-256 or better".into()
        }
        Bad::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            format!("has an unsupported key, or its CA has; {USABLE_KEYS}")
        }
        Bad::InvalidPurpose | Bad::InvalidPurposeContext { .. } => {
            "is not for this end of a connection; its extendedKeyUsage needs both serverAuth and clientAuth".into()
        }
        Bad::BadEncoding => "is not well-formed X.509".into(),
        other => rule_broken(&format!("{other:?}")).map_or_else(|| format!("is unusable: {other}"), String::from),
    }
}

/// rustls passes these on from its verifier under their names only.
fn rule_broken(names: &str) -> Option<&'static str> {
    const RULES: [(&str, &str); 7] = [
        ("CaUsedAsEndEntity", "is marked as a CA, as `openssl req -x509` does by default; issue it with CA:FALSE"),
        ("EndEntityUsedAsCa", "was signed by a certificate that is not marked as a CA"),
        ("UnsupportedCertVersion", "is not X.509 version 3; issue it with a subjectAltName, which makes it so"),
        ("CriticalExtension", "has a critical extension that the relay does not know"),
        ("PathLenConstraintViolated", "has a longer chain than its CA allows"),
        ("NameConstraintViolation", "has a name that its CA may not certify"),
        ("MaximumPathDepthExceeded", "has too long a chain"),
    ];
    RULES.into_iter().find(|(name, _)| names.contains(name)).map(|(_, words)| words)
}

fn complaint(alert: Alert) -> String {
    match alert {
        Alert::CertificateExpired => "says that our certificate has expired or is not valid yet",
        Alert::UnknownCA | Alert::DecryptError => "says that our certificate is from an unknown CA",
        Alert::BadCertificate => "refused our certificate, perhaps for a wrong name",
        Alert::UnsupportedCertificate => "refused our certificate, perhaps for its extendedKeyUsage or its key",
        Alert::CertificateRevoked => "says that our certificate is revoked",
        Alert::CertificateUnknown | Alert::AccessDenied => "refused our certificate; its log may say why",
        Alert::CertificateRequired => "accepts no certificate of the kind that we have",
        Alert::ProtocolVersion => "speaks neither TLS 1.2 nor 1.3",
        Alert::HandshakeFailure | Alert::InsufficientSecurity => {
            "shares no cipher suite with the relay, or refused our certificate"
        }
        other => return format!("ended the handshake with the alert {other:?}"),
    }
    .into()
}

fn incompatibility(lack: &PeerIncompatible) -> String {
    use PeerIncompatible::*;
    match lack {
        Tls12NotOffered
        | Tls12NotOfferedOrEnabled
        | ServerDoesNotSupportTls12Or13
        | SignatureAlgorithmsExtensionRequired => "speaks neither TLS 1.2 nor 1.3",
        NoCipherSuitesInCommon => "shares no cipher suite with the relay, which needs ECDHE with AES-GCM or ChaCha20",
        NoKxGroupsInCommon => "shares no key exchange with the relay, which needs X25519, P-256 or P-384",
        NoSignatureSchemesInCommon => "accepts no signature that our key can make",
        other => return format!("lacks a part of TLS that the relay needs ({other:?})"),
    }
    .into()
}
