//! What this node's own certificates say of themselves: their dates, names and keys.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_parser::oid_registry::{OID_EC_P256, OID_KEY_TYPE_EC_PUBLIC_KEY, OID_NIST_EC_P384, OID_SIG_ED25519};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};
use x509_parser::public_key::PublicKey;

use super::tls::is_valid_for;

const DAY: u64 = 86_400;
/// The shipped alert uses the same.
const NEAR_EXPIRY: Duration = Duration::from_secs(21 * DAY);
pub(super) const USABLE_KEYS: &str = "use RSA with 2048 to 4096 bits, ECDSA with P-256 or P-384, or Ed25519";

/// The files `tls.certificate` and `tls.ca`, as they were loaded.
#[derive(Debug)]
pub struct Certificates {
    file: PathBuf,
    own: CertificateDer<'static>,
    chain: Vec<Term>,
    authorities: Vec<Term>,
}

/// When one certificate is valid.
#[derive(Debug)]
struct Term {
    /// For a sentence about it.
    title: String,
    from: SystemTime,
    until: SystemTime,
}

impl Term {
    fn of(certificate: &X509Certificate, title: String) -> Term {
        // The last second that RFC 3339 can write.
        let time = |seconds: i64| UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64);
        let validity = certificate.validity();
        Term { title, from: time(validity.not_before.timestamp()), until: time(validity.not_after.timestamp()) }
    }

    fn warning(&self, now: SystemTime) -> Option<String> {
        let (title, [from, until]) = (&self.title, [self.from, self.until].map(humantime::format_rfc3339_seconds));
        match self.until.duration_since(now) {
            Err(_) => Some(format!("{title} expired on {until}; renew it and reload")),
            Ok(_) if now < self.from => Some(format!("{title} is not valid until {from}; check this machine's clock")),
            Ok(left) if left < NEAR_EXPIRY => {
                let left = match left.as_secs() / DAY {
                    0 => "less than a day".into(),
                    1 => "1 day".into(),
                    days => format!("{days} days"),
                };
                Some(format!("{title} expires in {left}, on {until}; renew it and reload"))
            }
            Ok(_) => None,
        }
    }
}

impl Certificates {
    /// `chain` is not empty, and this node's own comes first.
    pub(super) fn new(file: &Path, chain: &[CertificateDer], ca_file: &Path, ca: &[CertificateDer]) -> Certificates {
        let named = |role, certificate: &X509Certificate, file: &Path| {
            Term::of(certificate, format!("the {role} {:?} in {}", certificate.subject().to_string(), file.display()))
        };
        let own = parse(&chain[0]).map(|own| Term::of(&own, format!("the TLS certificate {}", file.display())));
        let intermediates = chain[1..].iter().filter_map(parse).map(|link| named("intermediate CA", &link, file));
        // While a CA is being replaced, the file holds both. The one that lasts longer is the one that counts.
        let mut roots: Vec<_> = ca.iter().filter_map(parse).collect();
        roots.sort_by_key(|root| (root.subject().to_string(), std::cmp::Reverse(root.validity().not_after)));
        roots.dedup_by_key(|root| root.subject().to_string());
        Certificates {
            file: file.to_owned(),
            own: chain[0].clone().into_owned(),
            chain: own.into_iter().chain(intermediates).collect(),
            authorities: roots.iter().map(|root| named("CA", root, ca_file)).collect(),
        }
    }

    /// When the first certificate of each file expires, by the file's key in `[tls]`.
    pub fn expiries(&self) -> impl Iterator<Item = (&'static str, SystemTime)> {
        let files = [("certificate", &self.chain), ("ca", &self.authorities)].into_iter();
        files.filter_map(|(key, terms)| Some((key, terms.iter().map(|term| term.until).min()?)))
    }

    /// A sentence for each thing that makes peers refuse a node called `host`, now or soon.
    pub fn warnings(&self, host: &str, now: SystemTime) -> Vec<String> {
        let mut warnings: Vec<_> =
            self.chain.iter().chain(&self.authorities).filter_map(|term| term.warning(now)).collect();
        let (file, own) = (self.file.display(), parse(&self.own));
        if !is_valid_for(&self.own, host) {
            let names = own.as_ref().map(dns_names).unwrap_or_default();
            let names = if names.is_empty() { "no DNS name".into() } else { names.join(", ") };
            warnings.push(format!(
                "the TLS certificate {file} is for another name: its subjectAltName has {names}, not {host}"
            ));
        }
        if own.is_some_and(|own| own.is_ca()) {
            warnings.push(format!(
                "the TLS certificate {file} is marked as a CA, which some peers refuse; issue one with CA:FALSE"
            ));
        }
        warnings
    }
}

fn parse<'a>(certificate: &'a CertificateDer) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(certificate).ok().map(|(_, parsed)| parsed)
}

fn dns_names(certificate: &X509Certificate) -> Vec<String> {
    let names = certificate.subject_alternative_name().ok().flatten();
    let names = names.iter().flat_map(|extension| &extension.value.general_names);
    names
        .filter_map(
            |name| if let GeneralName::DNSName(name) = name { Some(name.escape_debug().to_string()) } else { None },
        )
        .collect()
}

/// What is wrong with the kind or size of the key that a certificate is for, if anything.
pub(super) fn key_fault(certificate: &CertificateDer) -> Option<String> {
    let certificate = parse(certificate)?;
    let key = certificate.public_key();
    if let Ok(PublicKey::RSA(rsa)) = key.parsed() {
        let digits = rsa.modulus.iter().position(|&byte| byte != 0).map(|first| &rsa.modulus[first..])?;
        let bits = 8 * digits.len() - digits[0].leading_zeros() as usize;
        return (!(2048..=4096).contains(&bits)).then(|| format!("it is an RSA key of {bits} bits"));
    }
    if key.algorithm.algorithm == OID_KEY_TYPE_EC_PUBLIC_KEY {
        let curve = key.algorithm.parameters.as_ref().and_then(|parameters| parameters.as_oid().ok());
        let is_known = curve.is_some_and(|curve| curve == OID_EC_P256 || curve == OID_NIST_EC_P384);
        return (!is_known).then(|| "it is an ECDSA key on an unsupported curve".into());
    }
    (key.algorithm.algorithm != OID_SIG_ED25519).then(|| "it is a key of an unsupported type".into())
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};

    use super::*;

    const HOST: &str = "dra1.ims.example.org";

    /// Valid from the start of one year to the start of the other. A name without a dot is a CA's.
    fn issue(name: &str, from: i32, until: i32) -> CertificateDer<'static> {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        (params.not_before, params.not_after) = (rcgen::date_time_ymd(from, 1, 1), rcgen::date_time_ymd(until, 1, 1));
        if !name.contains('.') {
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        }
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone()
    }

    fn day(date: &str) -> SystemTime {
        humantime::parse_rfc3339(&format!("{date}T00:00:00Z")).unwrap()
    }

    fn load(chain: &[CertificateDer], ca: &[CertificateDer]) -> Certificates {
        Certificates::new(Path::new("own.pem"), chain, Path::new("ca.pem"), ca)
    }

    #[test]
    fn dates_are_warned_of_before_and_after_and_not_between() {
        let loaded = load(&[issue(HOST, 2030, 2031)], &[issue("root", 2020, 2040)]);
        let on = |date| loaded.warnings(HOST, day(date)).concat();
        assert!(on("2029-12-31").contains("own.pem is not valid until 2030-01-01"));
        assert_eq!(on("2030-12-01"), "");
        assert!(on("2030-12-22").contains("own.pem expires in 10 days, on 2031-01-01"));
        assert!(on("2031-01-02").contains("own.pem expired on 2031-01-01"));
    }

    #[test]
    fn intermediates_and_authorities_count_unless_they_have_been_renewed() {
        let chain = [issue(HOST, 2020, 2040), issue("middle", 2020, 2025)];
        let loaded = load(&chain, &[issue("root", 2010, 2021), issue("root", 2020, 2050), issue("old", 2010, 2026)]);
        let warnings = loaded.warnings(HOST, day("2030-01-01"));
        let [middle, old] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(middle.starts_with("the intermediate CA \"CN=middle\" in own.pem expired"), "{middle}");
        assert!(old.starts_with("the CA \"CN=old\" in ca.pem expired"), "{old}");
        assert!(loaded.expiries().eq([("certificate", day("2025-01-01")), ("ca", day("2026-01-01"))]));
    }

    #[test]
    fn the_name_must_be_the_nodes() {
        let warnings = |name| load(&[issue(name, 2020, 2040)], &[]).warnings(HOST, day("2030-01-01")).concat();
        assert!(warnings("hss.example").ends_with("its subjectAltName has hss.example, not dra1.ims.example.org"));
        assert_eq!([warnings("*.ims.example.org"), warnings("DRA1.ims.example.org")], ["", ""]);
        assert!(warnings("root").contains("is marked as a CA"));
    }
}
