//! Messages as a pcapng stream. Every message that leaves the relay this way has its secrets blanked here.
//!
//! Each is an "exported PDU": the bare message, after tags that name its dissector, addresses and ports. So Wireshark
//! needs no setting for any port or transport, and no IP or TCP header has to be made up.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};

use crate::relay::capture::{Leg, Way};
use crate::wire::blank_secrets;

pub const CONTENT_TYPE: &str = "application/x-pcapng";

/// From Wireshark's wsutil/exported_pdu_tlvs.h.
mod tag {
    pub const END: u16 = 0;
    pub const DISSECTOR: u16 = 12;
    /// Each is followed by the tag for the destination.
    pub const IPV4_SOURCE: u16 = 20;
    pub const IPV6_SOURCE: u16 = 22;
    pub const SOURCE_PORT: u16 = 25;
    pub const PORT_TYPE: u16 = 24;
    pub const SCTP: u32 = 1;
    pub const TCP: u32 = 2;
}

pub struct Frame<'a> {
    /// Since 1970.
    pub time: Duration,
    /// `None` if it is no longer known.
    pub leg: Option<&'a Leg>,
    pub way: Way,
    /// The start of a message of `length` bytes.
    pub bytes: &'a [u8],
    pub length: usize,
    pub comment: String,
}

pub struct Pcapng(PcapNgWriter<Vec<u8>>);

impl Pcapng {
    /// `host` is the relay's.
    pub fn new(host: &str) -> Pcapng {
        let mut file = Pcapng(PcapNgWriter::new(Vec::new()).expect("memory takes every write"));
        let options = vec![InterfaceDescriptionOption::IfName(host.into())];
        file.write(InterfaceDescriptionBlock { linktype: DataLink::WIRESHARK_UPPER_PDU, snaplen: 0, options });
        file
    }

    /// What has been written. The caller may take it away.
    pub fn output(&mut self) -> &mut Vec<u8> {
        self.0.get_mut()
    }

    pub fn frame(&mut self, frame: Frame) {
        let mut data = tags(frame.leg, frame.way);
        let start = data.len();
        data.extend_from_slice(frame.bytes);
        blank_secrets(&mut data[start..]);
        let direction = EnhancedPacketOption::Flags(if frame.way == Way::Received { 1 } else { 2 });
        self.write(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: frame.time,
            original_len: (start + frame.length) as u32,
            data: data.into(),
            options: vec![direction, EnhancedPacketOption::Common(CommonOption::Comment(frame.comment.into()))],
        });
    }

    /// `dropped` counts from the start. `ending` is given once, and says why there is no more.
    pub fn statistics(&mut self, time: Duration, dropped: u64, ending: Option<&str>) {
        let comment = ending.map(|why| InterfaceStatisticsOption::Common(CommonOption::Comment(why.into())));
        let options = [InterfaceStatisticsOption::IsbIfDrop(dropped)].into_iter().chain(comment).collect();
        self.write(InterfaceStatisticsBlock { interface_id: 0, timestamp: time, options });
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) {
        self.0.write_pcapng_block(block).expect("messages and names are far below the format's limits");
    }
}

fn tags(leg: Option<&Leg>, way: Way) -> Vec<u8> {
    let mut tags = Vec::new();
    // Every value here is a multiple of four bytes long, so none needs padding.
    let mut put = |tag: u16, value: &[u8]| {
        tags.extend([tag, value.len() as u16].map(u16::to_be_bytes).as_flattened());
        tags.extend(value);
    };
    put(tag::DISSECTOR, b"diameter");
    let unknown = SocketAddr::from(([0, 0, 0, 0], 0));
    let (local, remote) = leg.map_or((unknown, unknown), |leg| (leg.local, leg.remote));
    let ends = if way == Way::Sent { [local, remote] } else { [remote, local] };
    let is_sctp = leg.is_some_and(|leg| leg.transport == "sctp");
    put(tag::PORT_TYPE, &if is_sctp { tag::SCTP } else { tag::TCP }.to_be_bytes());
    for (next, end) in (0..).zip(ends) {
        match end.ip() {
            IpAddr::V4(ip) if ends.iter().all(SocketAddr::is_ipv4) => put(tag::IPV4_SOURCE + next, &ip.octets()),
            // An SCTP association may mix the two.
            IpAddr::V4(ip) => put(tag::IPV6_SOURCE + next, &ip.to_ipv6_mapped().octets()),
            IpAddr::V6(ip) => put(tag::IPV6_SOURCE + next, &ip.octets()),
        }
        put(tag::SOURCE_PORT + next, &u32::from(end.port()).to_be_bytes());
    }
    put(tag::END, &[]);
    tags
}
