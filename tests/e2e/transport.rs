//! TLS, packet marks and source addresses.

use std::io::Write;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::harness::*;

const TLS: &str = "[tls]\ncertificate = 'dra1.pem'\nkey = 'dra1.key'\nca = 'ca.pem'\n";
const LISTENERS: &str = "[[listen]]\naddress = 'tls://127.0.0.1:0'\n[[listen]]\naddress = 'tcp://127.0.0.1:0'\n";

struct Authority(CertifiedIssuer<'static, KeyPair>);

/// In PEM.
struct Credentials {
    certificate: String,
    key: String,
}

impl Authority {
    fn new(name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue_until(&self, name: &str, year: i32) -> Credentials {
        let (mut params, key) = (CertificateParams::new([host(name)]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        Credentials { certificate: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }

    fn issue(&self, name: &str) -> Credentials {
        self.issue_until(name, 4000)
    }

    /// Makes the relay trust this authority, and hold a certificate from it.
    fn equip(&self, folder: &Folder) {
        folder.write("ca.pem", self.0.pem());
        self.issue("dra1").save(folder, "dra1");
    }

    fn start_relay(&self, config: &str) -> Relay {
        let folder = Folder::new(&format!("{config}{TLS}{LISTENERS}"));
        self.equip(&folder);
        folder.start()
    }

    /// A client that trusts this authority. Gives the CEA's result, or the failure.
    fn greet(&self, relay: &Relay, name: &str, own: Option<&Credentials>) -> Result<u32, String> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the only provider that is built")]
        let config = ClientConfig::builder().with_root_certificates(roots);
        let config = match own {
            None => config.with_no_client_auth(),
            Some(Credentials { certificate, key }) => {
                let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
                config.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap()).unwrap()
            }
        };
        let connection = ClientConnection::new(Arc::new(config), host("dra1").try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(connection, relay.dial(name).socket);
        let cea = stream.write_all(&Message::cer(name, &[CX]).encode()).and_then(|()| read_message(&mut stream));
        cea.map(|cea| cea.result()).map_err(|error| error.to_string())
    }
}

impl Credentials {
    /// Gives the options with which a simulator uses them.
    fn save(&self, folder: &Folder, name: &str) -> String {
        folder.write(&format!("{name}.pem"), &self.certificate);
        folder.write(&format!("{name}.key"), &self.key);
        format!("--certificate {name}.pem --key {name}.key --ca ca.pem")
    }
}

fn tls(port: &Port) -> String {
    format!("tls://{}", port.address)
}

fn tls_hss(relay: &Relay, port: &Port, own: &Credentials) -> Process {
    relay.folder.run(&format!("hss --listen {} {}", tls(port), own.save(&relay.folder, "hss1")))
}

#[test]
fn tls_carries_traffic_on_both_sides_and_new_certificates_leave_it_alone() {
    let (old, new, port) = (Authority::new("old"), Authority::new("new"), Port::reserve());
    let relay = old.start_relay(&east("", &[("hss1", &tls(&port))]));
    let _hss = tls_hss(&relay, &port, &old.issue("hss1"));
    relay.await_metric("server_up", 1);
    let own = old.issue("cscf1").save(&relay.folder, "cscf1");
    let load =
        Load::start(&[&relay], &format!("--connections 1 --workload registration {own} --peer-name dra1.{REALM}"));

    relay.folder.write("dra1.key", new.issue("dra1").key);
    assert!(relay.order("reload").failure().contains("it is not the key of"));
    assert_eq!(old.greet(&relay, "a", Some(&old.issue("a"))), Ok(2001));
    new.equip(&relay.folder);
    relay.order("reload").success();
    assert_eq!(new.greet(&relay, "b", Some(&new.issue("b"))), Ok(2001));
    assert!(new.greet(&relay, "c", Some(&old.issue("c"))).is_err());
    relay.await_answers_from("hss1");
    load.assert_all_served();
    assert!(!relay.process.stderr().contains("PRIVATE"));
}

#[test]
fn a_clients_bad_certificate_is_refused_with_its_cause() {
    let ca = Authority::new("ours");
    let relay = ca.start_relay("");
    for (own, cause) in [
        (Some(ca.issue_until("cscf", 2001)), "has expired"),
        (Some(Authority::new("theirs").issue("cscf")), "unknown CA"),
        (None, "sent no certificate"),
    ] {
        assert!(ca.greet(&relay, "cscf", own.as_ref()).is_err());
        relay.process.logged(cause);
    }
    relay.dial("cscf").send(&Message::cer("cscf", &[CX]));
    relay.process.logged("does not speak TLS");
    relay.await_closed("tls", 4);
    assert_eq!(ca.greet(&relay, "cscf", Some(&ca.issue("other"))), Ok(3010));
    relay.process.logged("certificate is not valid for this Origin-Host");
    relay.await_closed("wrong_identity", 1);
}

#[test]
fn a_servers_bad_certificate_is_refused_with_its_cause() {
    let (ca, port) = (Authority::new("ours"), Port::reserve());
    let relay = ca.start_relay(&east("", &[("hss1", &tls(&port))]));
    for (own, cause) in [
        (ca.issue("hss2"), "wrong name"),
        (ca.issue_until("hss1", 2001), "has expired"),
        (Authority::new("theirs").issue("hss1"), "unknown CA"),
    ] {
        let _hss = tls_hss(&relay, &port, &own);
        relay.process.logged(cause);
        assert_eq!(relay.metric("server_up"), 0.0);
    }
}

/// A self-signed certificate for `name`, as openssl makes it with these options.
fn from_openssl(folder: &Folder, name: &str, options: &str) -> Credentials {
    let words = format!("req -x509 -nodes -subj /CN={name} -addext subjectAltName=DNS:{} -keyout k -out c", host(name));
    let mut command = std::process::Command::new("openssl");
    Process::start(command.current_dir(folder.0.path()).args(words.split(' ')).args(options.split(' '))).success();
    let read = |file| std::fs::read_to_string(folder.0.path().join(file)).unwrap();
    Credentials { certificate: read("c"), key: read("k") }
}

#[test]
fn a_key_that_cannot_be_used_is_refused_with_its_cause() {
    let folder = Folder::new(&format!("{TLS}{LISTENERS}"));
    Authority::new("ours").equip(&folder);
    for (options, cause) in [
        ("-newkey rsa:1024", "it is an RSA key of 1024 bits; use RSA with 2048"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:secp521r1", "an ECDSA key on an unsupported curve"),
        ("-newkey ed448", "a key of an unsupported type"),
    ] {
        from_openssl(&folder, "dra1", options).save(&folder, "dra1");
        let error = folder.run(RUN).failure();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_self_signed_peer_that_is_marked_as_a_ca_is_told_how_to_mend_that() {
    let (ca, folder) = (Authority::new("ours"), Folder::new(&format!("{TLS}{LISTENERS}")));
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -addext basicConstraints=CA:";
    let [marked, mended] =
        [("a", "TRUE"), ("b", "FALSE")].map(|(name, is_ca)| from_openssl(&folder, name, &format!("{key}{is_ca}")));
    ca.equip(&folder);
    folder.write("ca.pem", format!("{}{}", marked.certificate, mended.certificate));
    let relay = folder.start();
    assert!(ca.greet(&relay, "a", Some(&marked)).is_err());
    assert!(relay.process.logged("is marked as a CA").contains("CA:FALSE"));
    assert_eq!(ca.greet(&relay, "b", Some(&mended)), Ok(2001));
}

#[test]
fn the_certificates_expiry_is_a_metric_and_a_warning_that_follow_a_reload() {
    let ca = Authority::new("ours");
    let relay = ca.start_relay("");
    assert_eq!(relay.status()["troubles"].as_array().unwrap().len(), 0);
    ca.issue_until("dra1", 2001).save(&relay.folder, "dra1");
    relay.order("reload").success();
    relay.await_metric("certificate_expiry_timestamp_seconds file=certificate", 978_307_200);
    assert!(relay.status()["troubles"][0]["text"].as_str().unwrap().contains("dra1.pem expired on 2001-01-01"));
}

#[test]
fn tls_can_be_required_and_lets_a_server_dial_in() {
    let (ca, port) = (Authority::new("ours"), Port::reserve());
    let relay = ca.start_relay(&(east("", &[("hss1", &tls(&port))]) + "[[client]]\nhost = '*'\nrequire_tls = true\n"));
    for (name, code) in [("cscf", 5017), ("hss1", 3010)] {
        assert_eq!(Peer::dial(relay.address(1), name).greet().result(), code);
        assert_eq!(ca.greet(&relay, name, Some(&ca.issue(name))), Ok(2001));
    }
}

/// Makes the socket deaf to every packet that lacks this DSCP.
fn hear_only(socket: &Socket, dscp: u32) {
    const TYPE_OF_SERVICE: u32 = (libc::SKF_NET_OFF + 1) as u32;
    let program = [
        (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, 0, TYPE_OF_SERVICE),
        (libc::BPF_ALU | libc::BPF_RSH, 0, 2),
        (libc::BPF_JMP | libc::BPF_JEQ, 1, dscp),
        (libc::BPF_RET, 0, u32::MAX),
        (libc::BPF_RET, 0, 0),
    ];
    socket.attach_filter(&program.map(|(code, if_not, value)| SockFilter::new(code as u16, 0, if_not, value))).unwrap();
}

#[test]
fn packets_carry_their_dscp_and_come_from_the_source_address() {
    let port = Port::listening();
    let keys = "dscp = 46\nsource = ['127.0.0.77']\n[[listen]]\naddress = 'tcp://127.0.0.1:0'\ndscp = 26";
    let relay = Relay::start(&(east("", &[("hss1", &port)]) + keys));
    let (hss, socket) = (port.open("hss1"), Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
    assert_eq!(hss.socket.peer_addr().unwrap().as_socket().unwrap().ip().to_string(), "127.0.0.77");
    hear_only(&hss.socket, 46);
    hear_only(&socket, 26);
    socket.connect_timeout(&relay.address(0).into(), PATIENCE).unwrap();
    let (_hss, mut cscf) = (hss.serve(), Peer::on(socket, "cscf"));
    cscf.greet();
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn an_address_that_cannot_be_used_stops_the_start_and_says_why() {
    let taken = Port::listening();
    assert!(
        Folder::new(&format!("[[listen]]\naddress = '{taken}'")).run(RUN).failure().contains("choose another port")
    );

    let has_sctp =
        cfg!(feature = "sctp") && Socket::new(Domain::IPV4, Type::STREAM, Some(libc::IPPROTO_SCTP.into())).is_ok();
    let cause = if cfg!(feature = "sctp") { "this kernel has no SCTP" } else { "built without SCTP" };
    let server = east("", &[("hss1", &format!("sctp://{}", taken.address))]);
    for config in ["[[listen]]\naddress = 'sctp://127.0.0.1:0'", &server] {
        let folder = Folder::new(config);
        folder.run(RUN).logged(if has_sctp { "ready version" } else { cause });
    }
}
